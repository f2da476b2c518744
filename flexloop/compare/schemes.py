"""One scenario under each way of running a grid, from no control to one operator who steers everything."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from flexloop.audit.auditor import Auditor
from flexloop.errors import InputError
from flexloop.grid.grid_codes import CURVES
from flexloop.grid.local_control import LocalControl
from flexloop.grid.tables import Net, numbers
from flexloop.grid.units import INJECTION_SIGN, rated_mva
from flexloop.inputs.grids.settings import UnitSettings
from flexloop.results.run import Run
from flexloop.scenarios.inputs import load_inputs
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.schema import Scenario
from flexloop.scenarios.study import prepare, study_of

LOCAL_CURVE, _WIDEST_PU = "VDE-AR-N 4105", (0.9, 1.1)  # the band for which it is made
UPPER_BOUNDARY_KV = 150.0
_EQUAL_TERMS = {"controller.method": "lp", "record.report": False}


class Outcome(NamedTuple):
    scheme: str
    intervals: int
    violated: int
    curtailed_mwh: float
    losses_mwh: float | None


def outcomes(source: str, overrides: Mapping[str, Any], folder: Path, *, optimum: bool) -> Iterator[Outcome]:
    """Each has a run folder of its own. A grid without a level to put between has no cascade."""
    own = prepare(load_scenario(source, overrides))
    if own.scenario.hardware or own.scenario.external.by_name:
        raise InputError("The scenario has devices or outside programs, which would not follow each scheme.")
    keys, levels = {**overrides, **_EQUAL_TERMS}, list(own.scenario.grid.boundaries_kv)
    plain = load_scenario(source, keys | {"grid.boundary_kv": levels[-1]})

    def run(name: str, scenario: Scenario) -> tuple[Outcome, Run]:
        found = execute(study_of(scenario, load_inputs(scenario)), folder / name.lower().replace(" ", "-"))
        steps, summary = found.steps, found.summary
        broken = steps.violated.eq(True) | steps.insecure.eq(True) | (steps.dsos_violated > 0)
        return Outcome(name, len(steps), int(broken.sum()), summary["curtailed_mwh"], summary["losses_mwh"]), found

    curves = {} if LocalControl.of(own.inputs.net) else _local_curves(own.inputs.net)
    yield run("No control", _without_orders(plain, {}, local_control=False))[0]
    yield run("Local control", _without_orders(plain, curves, local_control=True))[0]
    yield run("Pro-rata", _with_method(plain, "pro-rata"))[0]
    yield (regions := run("Regions", plain))[0]
    if len(levels) == 1 and levels[0] < UPPER_BOUNDARY_KV < own.inputs.net.bus.vn_kv.max():
        levels.insert(0, UPPER_BOUNDARY_KV)
    if levels[1:] and load_inputs(cascade := load_scenario(source, keys | {"grid.boundary_kv": levels})).parts.below:
        yield run("Cascade", cascade)[0]
    if optimum:
        yield _central(regions[1], regions[0])


def _with_method(scenario: Scenario, method: str) -> Scenario:
    return scenario.model_copy(update={"controller": scenario.controller.model_copy(update={"method": method})})


def _local_curves(net: Net) -> dict[str, Any]:
    """The grid code's Q(U) for each sgen, stretched to its bus's voltage band and cut off at its bounds."""
    rows, (vm_pu, shares) = net.sgen, np.transpose(CURVES["q_of_u"][LOCAL_CURVE])
    bounds = np.array([numbers(rows, "min_q_mvar"), numbers(rows, "max_q_mvar")]) / np.maximum(rated_mva(rows), 1e-9)
    bands = net.bus.loc[rows.bus, ["min_vm_pu", "max_vm_pu"]].clip(*_WIDEST_PU).to_numpy(float)
    curves = (
        np.column_stack([np.interp(vm_pu, _WIDEST_PU, band), np.fmin(np.fmax(shares, low), high)])
        for band, (low, high) in zip(bands, bounds.T, strict=True)
    )
    return {f"sgen.{index}": one.tolist() for index, one in zip(rows.index, curves, strict=True)}


def _without_orders(scenario: Scenario, curves: dict[str, Any], *, local_control: bool) -> Scenario:
    """No unit moves for a DSO's own limits either. The taps do."""
    own, off = scenario.flexibility, {"controllable": False}
    changes: dict[str, Any] = {f"{name}s": getattr(own, f"{name}s").model_copy(update=off) for name in INJECTION_SIGN}
    for key in ("type", "element"):
        changes[key] = {
            name: rule.model_copy(update=off) for name, rule in getattr(own, key).items() if not name.startswith("gen.")
        }
    for name, curve in curves.items():
        changes["element"][name] = UnitSettings.model_validate(dict(changes["element"].get(name, {}), q_of_u=curve))
    flexibility = own.model_copy(update=changes | {"local_control": local_control})
    return _with_method(scenario.model_copy(update={"flexibility": flexibility}), "none")


def _central(run: Run, regions: Outcome) -> Outcome:
    """Where the audit has no optimum to compare, an interval counts as it was under regions."""
    hours, curtailed_mwh, losses_mwh = run.scenario["time"]["interval_s"] / 3600, 0.0, 0.0
    for gap in (one.gap for one in Auditor(run, optimum=True).outcomes(run.steps.step.tolist())):
        if gap and gap.optimum and not gap.left_out:
            curtailed_mwh += hours * (gap.optimum.curtailed_mw - gap.run.curtailed_mw)
            losses_mwh += hours * (gap.optimum.losses_mw - gap.run.losses_mw)
    return regions._replace(
        scheme="Central optimum",
        curtailed_mwh=regions.curtailed_mwh + curtailed_mwh,
        losses_mwh=regions.losses_mwh and regions.losses_mwh + losses_mwh,
    )
