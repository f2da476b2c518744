"""What earlier releases stored, brought to today's form as it is read. No other module knows the earlier forms.

A manifest and a checkpoint each state their revision, since one release may go on with the run of another. Releases up
to 0.3.0 stated none. Whoever changes a default or a simulator's state raises the revision, and adds a step here.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.grid.split import Split
from flexloop.grid.storages import Storages
from flexloop.grid.tables import Net, numbers
from flexloop.grid.units import Units

REVISION = 1
ADDED_TABLES = ("settlement", "coupled", "limits", "states", "spans")  # earlier folders have no file for these

Json = dict[str, Any]


def migrate_manifest(manifest: Json) -> Json:
    """Its scenario then states all that was another default in its release. `revision` stays as it was stored."""
    if manifest.setdefault("revision", 0) < 1:
        _add_missing(manifest, controller=None, extended=False, below={})
        _state_defaults_of_0_3(manifest["scenario"])
    return manifest


def _state_defaults_of_0_3(scenario: Json) -> None:
    patience_s = max(4 * scenario["time"]["interval_s"], 60.0)
    _add_missing(scenario, security=None)
    _add_missing(scenario["grid"], several_infeeds="fixed", mv_gens="fixed")
    _add_missing(scenario["controller"], max_region_age_s=patience_s, controls=[])
    prices = scenario["prices"]
    _add_missing(prices, losses_per_mwh=0.0, poly_cost=False, fuel_per_mwh=prices["p_per_mwh"], gen_vm_move=0.25)
    _add_missing(scenario["dsos"]["taps"], inner=False)
    _add_missing(scenario["response"], hold_s=patience_s)
    if scenario["security"]:
        _add_missing(scenario["security"], min_vm_pu=0.5, max_vm_pu=1.5, duration_s=None)


def migrate_checkpoint(checkpoint: Json, parts: Split) -> Json:
    if checkpoint.get("revision", 0) < 1:
        _complete_as_0_3(checkpoint["simulators"], parts)
        _part_areas_from_agents(checkpoint["simulators"])
    return checkpoint


_AT_REST = {"motion": None, "until_ms": 0, "in_step": False, "evenly": False, "violated": False}


def _part_areas_from_agents(states: Json) -> None:
    """Up to 0.3.0 a DSO's physics held its agent, and each of two kinds of DSO had a form of its own."""
    states["controller"]["transits_ms"] = {}
    now_ms = max((message["time_ms"] for message in states["controller"]["received"]), default=0)
    states["grid"] |= {"held": states["grid"]["site"]["held"], "units": states["grid"]["site"], "regulated": []}
    states["grid"] |= _AT_REST
    for name, old in states["dsos"].items():
        if "site" not in old:
            continue
        if "sequences" in old:
            old |= dict(zip(("offers", "exchanges"), old["sequences"], strict=True)) | {"ports": [(old["vm_pu"], 0)]}
        else:
            keys = [(number, now_ms, key | {"sizes": [], "places": []}) for number, key in old["keys"]]
            old |= {"ports": np.reshape(old["terminals"], (-1, 2)).tolist(), "keys": {"kept_ms": 0, "keys": keys}}
        area = {"units": old["site"], "equipment": old["equipment"], "supplied": old["supplied"]} | _AT_REST
        area["uncontrolled"] = None, old["taps"], False
        dso = {"aggregator": old, "orders": old["orders"], "held": old["site"]["held"], "relays": old.get("relays")}
        states["dsos"][name] = {"area": area, "dso": dso, "exchanges": old["exchanges"]}


def _complete_as_0_3(states: Json, parts: Split) -> None:
    """What 0.1.0 and 0.2.0 did not save starts as in a new run."""
    _complete_grid(states["grid"], parts.tso)
    _add_missing(states["grid"], surplus={})
    for name, dso in states["dsos"].items():
        if "site" in dso:  # an external DSO has none
            _complete_grid(dso, parts.dsos[name])
            _add_missing(dso, supplied=True, offset=[0.0, 0.0], periods=[])
    for link in ("uplink", "downlink"):
        _add_missing(states[link], repeats={})
    if "book" not in (policy := states["controller"]):
        _part_policy_from_controller(policy)
    _add_missing(policy, early=[])
    _complete_controller(policy["controller"])


def _complete_grid(state: Json, net: Net) -> None:
    initial_e_mwh = Storages.of(net, Units.of(net)).initial_e_mwh.tolist()
    _add_missing(state, equipment={})
    _add_missing(state["site"], e_mwh=initial_e_mwh)
    _add_missing(state["site"], own_e_mwh=state["site"]["e_mwh"])


def _part_policy_from_controller(state: Json) -> None:
    """0.1.0 kept both in one, and of the order book only the last orders."""
    measurement = next((one for one in state["received"] if one["kind"] == "measurement"), None)
    entries = [_book_entry(order, measurement) for order in state.get("orders", ())]
    heard = [measurement["time_ms"], measurement["sequence"]] if measurement else [-1, 0]
    state["controller"] = dict(state)
    state |= {"book": {"entries": entries, "transits_ms": [], "heard": heard}, "agenda": {}}


def _book_entry(order: Json, measurement: Json | None) -> Json:
    sequence, sent_ms = order["sequence"], order["time_ms"]
    reading = measurement and (measurement["dsos"].get(order["dso"]) if "dso" in order else measurement)
    if reading and reading["applied"] == sequence:
        return {"order": order, "sent_ms": sent_ms, "in_force": sequence}
    copies = [[sequence, sent_ms, sequence]]
    return {"order": order, "sent_ms": sent_ms, "unconfirmed": copies, "waiting_since_ms": sent_ms}


def _complete_controller(state: Json) -> None:
    """Each kind of controller reads only its own keys."""
    _add_missing(state, estimator={}, transit={}, alive=True)
    for belief in filter(None, state["estimator"].values()):
        _add_missing(belief, setting=[], voltage=[])  # without the model's state, the filter starts anew
    own = json.loads(state.get("state", "null"))
    if isinstance(own, dict) and own.keys() == {"held", "missed", "waiting", "dispatches", "origin"}:
        state["state"] = json.dumps(own | {"transfers": {}, "ordered": {}})  # of a reference controller


def _add_missing(table: Json, **values: Any) -> None:
    table |= {key: value for key, value in values.items() if table.get(key) is None}


def completed_steps(steps: pd.DataFrame, interval_s: float) -> Mapping[str, Floats]:
    """Columns of `steps`, with what follows from other columns where a release did not record them."""
    violation_s = numbers(steps, "violation_s")
    derived = {
        "breach_s": np.where(violation_s > 0, violation_s, np.nan),
        "curtailed_mwh": numbers(steps, "curtailed_mw") * interval_s / 3600,
        "outages_tried_worst": numbers(steps, "outages_tried"),
        "open_violation_s": _open_violation_s(steps),
    }
    return {name: numbers(steps, name, values) for name, values in derived.items()}


def _open_violation_s(steps: pd.DataFrame) -> Floats:
    """A lower bound: an interval in which another violation ended does not count."""
    lasts = (numbers(steps, "violated") > 0) & np.isnan(numbers(steps, "time_to_clear_s"))
    seconds = pd.Series(np.where(lasts, numbers(steps, "violation_s", 0.0), 0.0))
    return np.asarray(seconds.groupby(np.cumsum(~lasts)).cumsum())


def worst(rows: pd.DataFrame, figure: str) -> Floats:
    """Each interval's worst value, or its last one where a release kept no other."""
    return numbers(rows, f"{figure}_worst", numbers(rows, figure))
