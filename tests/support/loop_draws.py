"""Random runs of the loop, and what must hold in each. `python -m tests.support.loop_draws 1000` tries that many."""

import functools
import gc
import itertools
import random
import shutil
import sys
import tempfile
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flexloop.physical.links import Channel, fields
from flexloop.physical.unit_states import UnitStates
from flexloop.scenarios.loading import load_scenario, stored_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from tests.support.chain import add_battery, chain, switch
from tests.support.grids import write_scenario
from tests.support.processes import assert_same_results

STEPS = 3
GRIDS = 50  # draws share them, as loading one takes longer than running it
PV_MW, MV_LOAD_MW = 4.0, 0.8
MW_PER_KA = 3**0.5 * 110  # at 1 pu; the grid runs a little above, and its losses help too


@dataclass
class Draw:
    dsos: int
    rating_ka: float
    wind_mw: tuple[float, ...]  # in each interval
    battery_bus: int | None
    settings: dict
    break_after: int

    @property
    def interval_s(self):
        return self.settings["time.interval_s"]


def draw(seed):
    chance = random.Random(f"grid {seed % GRIDS}")
    dsos, interval_s = chance.randint(1, 4), chance.choice([60, 300, 900])
    wind_mw = tuple(chance.uniform(32, 40) for _ in range(STEPS))
    rating_ka = (38 + 9.6 * dsos - chance.uniform(12, 22)) / MW_PER_KA
    battery_bus = chance.choice([None, None, 2, dsos + 3])
    chance = random.Random(seed)
    span_s, names = STEPS * interval_s, [f"bus{k + 2}" for k in range(dsos)]

    def moment():
        return round(chance.uniform(0, span_s), 1)

    def faults(*, may_be_dead=False):
        """Only a DSO's link may be dead throughout, so that each run has a violation which can be cleared."""
        start = moment()
        outage = {"outages": [[start, start + chance.choice([1, 15, min(200, span_s / 4)])]]}
        return chance.choice([{}, {}, {}, outage, outage, {"delay_s": 8.0}, *[{"loss": 1.0}] * may_be_dead])

    events = [switch(trip := round(moment() * chance.choice([0, 0.3]), 1))]
    events += [switch(trip + min(150, 0.7 * span_s) + moment(), on=True)] * (chance.random() < 0.3)
    events += [switch(moment(), element=f"trafo.{chance.randrange(dsos)}")] * (chance.random() < 0.15)
    events += [
        {"at_s": moment(), "element": chance.choice(["load.0", "load.1"]), "step_p_mw": chance.uniform(-0.2, 0.2) * k}
        for k in range(chance.choice([0, 1, 4]))
    ]
    links = {
        "seed": seed,
        "delay_s": chance.choice([0, 0, 0.3, 3]),
        "jitter_s": chance.choice([0, 0, 0.5, 4]),
        "loss": chance.choice([0, 0, 0.05, 0.2]),
        "measurements": faults() if chance.random() < 0.4 else {},
        "setpoints": faults() if chance.random() < 0.4 else {},
        "dso": {
            name: {chance.choice(["regions", "setpoints", "setpoints"]): faults(may_be_dead=True)} for name in names
        },
    }
    settings = {
        "time.interval_s": interval_s,
        "events": events,
        "links": links,
        "response": {"delay_s": chance.choice([0, 0, 1.5]), "hold_s": chance.choice([None, None, 45, 400])},
        "controller": {"computing_s": chance.choice([0, 0, 0.4])},
        "prices": {"q_per_mvarh": 1, "dso": {name: {"p_per_mwh": chance.uniform(30, 150)} for name in names}},
        "dsos.threads": 1,
        "record": {"report": False, "flush_s": 0},
    }
    return Draw(dsos, rating_ka, wind_mw, battery_bus, settings, chance.randrange(STEPS - 1))


def check(seed, folder, **keys):
    """Returns the longest violation for which the reachable resources sufficed, as a share of its bound."""
    case = draw(seed)
    study = _study(case.dsos, case.rating_ka, case.wind_mw, case.battery_bus, case.interval_s)
    study = replace(study, scenario=stored_scenario(study.scenario.model_dump(), case.settings | keys))

    def break_off(row):
        if row["step"] == case.break_after:
            shutil.copytree(folder / "whole", folder / "broken")

    with pytest.MonkeyPatch.context() as patch:
        powers, loadings = _listen(patch)
        whole = execute(study, folder / "whole", watch=break_off)
    assert whole.summary["complete"]
    _check_accounts(case, powers, whole)
    assert_same_results(execute(study, folder / "broken", resume=True), whole)
    return _check_violations(case, loadings, whole)


@functools.cache
def _study(dsos, rating_ka, wind_mw, battery_bus, interval_s):
    net = chain(dsos)
    net.line.loc[[0, 1], "max_i_ka"] = rating_ka
    if battery_bus:
        add_battery(net, battery_bus, max_e_mwh=interval_s / 900, min_p_mw=-3.0, max_p_mw=3.0)
    profiles = pd.DataFrame({"sgen.0.p_mw": wind_mw}, pd.date_range("2026-03-01", periods=STEPS, freq=f"{interval_s}s"))
    with tempfile.TemporaryDirectory() as folder:
        return prepare(load_scenario(write_scenario(Path(folder), net, f"[time]\ninterval_s = {interval_s}", profiles)))


def _listen(patch):
    """Notes every unit's injection and the line's loading over time, of several at one instant the last."""
    powers, loadings = defaultdict(dict), {}
    run, send = UnitStates.run, Channel.send

    def note_powers(self, time_ms, injection=None, live=None):
        for name, power in zip(self.units.names, injection * live, strict=True) if injection is not None else ():
            powers[name][time_ms / 1000] = power
        run(self, time_ms, injection, live)

    def note_loading(self, message, time_ms, attempt=0):
        if (seen := fields(message))["kind"] == "measurement":
            loadings[seen["time_ms"] / 1000] = seen["loading_percent"]["line.0"]
        return send(self, message, time_ms, attempt)

    patch.setattr(UnitStates, "run", note_powers)
    patch.setattr(Channel, "send", note_loading)
    return powers, loadings


def _spans(course, end_s):
    return zip(course, [*list(course)[1:], end_s], course.values(), strict=True)


def _is_off(case, element, time_s):
    states = [
        one["in_service"] for one in case.settings["events"] if one["element"] == element and one["at_s"] <= time_s
    ]
    return bool(states) and not states[-1]


def _load_mw(case, name, time_s):
    events = case.settings["events"]
    steps = sum(one["step_p_mw"] for one in events if one["element"] == name and one["at_s"] <= time_s)
    return steps + (2.0 if name == "load.0" else MV_LOAD_MW)


def _check_accounts(case, powers, run):
    sums, stored_mwh = dict.fromkeys(["curtailed_mwh", "reactive_mvarh", "cost", "unserved_mwh"], 0.0), 0.0
    for name, course in powers.items():
        table, index = name.split(".")
        dso = (int(index) - 1) // 3 if table != "storage" else -1 if case.battery_bus == 2 else 0
        price = 100 if dso < 0 else case.settings["prices"]["dso"][f"bus{dso + 2}"]["p_per_mwh"]
        for start, end, power in _spans(course, STEPS * case.interval_s):
            hours = (end - start) / 3600
            if _is_off(case, f"trafo.{dso}", start):
                sums["unserved_mwh"] += max(_load_mw(case, name, start), 0) * hours if table == "load" else 0
            elif table != "load":
                free_mw = (
                    0 if table == "storage" else PV_MW if dso >= 0 else case.wind_mw[int(start // case.interval_s)]
                )
                sums["curtailed_mwh"] += (free_mw - power.real) * hours * (table == "sgen")
                sums["reactive_mvarh"] += abs(power.imag) * hours
                sums["cost"] += (price * abs(free_mw - power.real) + abs(power.imag)) * hours
                stored_mwh -= power.real * hours * (table == "storage")
                assert abs(stored_mwh) <= case.interval_s / 1800 + 1e-9
    sums["cost"] += 100 * run.summary["losses_change_mwh"]
    assert {key: run.summary[key] for key in sums} == pytest.approx(sums, abs=1e-6)
    if case.battery_bus:
        (soc_percent,) = np.concatenate(
            [*run.table("grid" if case.battery_bus == 2 else "dsos", [STEPS - 1]).soc_percent]
        )
        assert soc_percent == pytest.approx(50 + 100 * stored_mwh * 900 / case.interval_s)


def _quality(case, link, dso, key):
    links = case.settings["links"]
    layers = links["dso"].get(dso, {}).get(link, {}), links.get(link, {}), links
    return next((layer[key] for layer in layers if key in layer), ())


def _is_up(case, link, dso, time_s):
    """An outage also takes what is sent shortly before it."""
    transit_s = _quality(case, link, dso, "delay_s") + _quality(case, link, dso, "jitter_s")
    down = any(start - transit_s <= time_s < end for start, end in _quality(case, link, dso, "outages"))
    return not down and _quality(case, link, dso, "loss") < 1


def _suffices(case, time_s):
    """Whether the export fits into one line, with 1 MW to spare, when all that can be reached is curtailed."""
    export_mw = case.wind_mw[int(time_s // case.interval_s)] * (not _is_up(case, "setpoints", None, time_s))
    export_mw -= _load_mw(case, "load.0", time_s)
    for k in (k for k in range(case.dsos) if not _is_off(case, f"trafo.{k}", time_s)):
        reached = all(_is_up(case, link, f"bus{k + 2}", time_s) for link in ("regions", "setpoints"))
        export_mw += 3 * PV_MW * (not reached) - sum(_load_mw(case, f"load.{3 * k + n}", time_s) for n in (1, 2, 3))
    return _is_up(case, "measurements", None, time_s) and export_mw < MW_PER_KA * case.rating_ka - 1


def _check_violations(case, loadings, run):
    """While the reachable suffice, none lasts beyond 30 s, four round trips, and 20 s for each loss by chance."""
    end_s, settings = STEPS * case.interval_s, case.settings
    spans = [(start, end) for start, end, loading in _spans(loadings, end_s) if loading > 100.5]
    assert run.summary["violation_s"] == pytest.approx(sum(end - start for start, end in spans))
    links = [("measurements", None), *(("setpoints", dso) for dso in (None, *settings["links"]["dso"]))]
    delays_s = [_quality(case, *link, "delay_s") + settings["links"]["jitter_s"] for link in links]
    way_out_s = max(delays_s)  # until it has seen better, the policy takes it to be as long as the way in
    round_trip_s = delays_s[0] + way_out_s + settings["response"]["delay_s"] + settings["controller"]["computing_s"]
    lost = run.table("messages").query("lost")
    by_chance = np.array([one.sent_s for one in lost.itertuples() if _is_up(case, one.link, one.dso, one.sent_s)])
    seconds, worst = np.arange(end_s) + 0.5, 0.0
    avoidable = [any(start <= t < end for start, end in spans) and _suffices(case, t) for t in seconds]
    for is_avoidable, stretch in itertools.groupby(zip(avoidable, seconds, strict=True), key=lambda pair: pair[0]):
        times = [t for _, t in stretch]
        losses = len(set(by_chance[(by_chance > times[0] - 1) & (by_chance < times[-1])]))
        worst = max(worst, is_avoidable * len(times) / (30 + 4 * round_trip_s + 20 * losses))
        assert worst <= 1, f"violated from {times[0]} to {times[-1]} s"
    return worst


def main(count, first=0):
    shares, failed = [], []
    gc.set_threshold(50_000)
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as folder:
            try:
                shares.append(check(seed, Path(folder)))
            except Exception as error:
                failed.append(seed)
                print(f"seed {seed}: {type(error).__name__}: {str(error)[:200]}", flush=True)
    print(f"{len(shares)} of {count} hold. {np.count_nonzero(shares)} had a violation of a second or more that the")
    print(f"reachable could clear; the longest took {max(shares, default=0):.0%} of its bound. Failed: {failed}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
