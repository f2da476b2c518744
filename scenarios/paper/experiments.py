"""The runs, and the tables that are made from them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linprog
from scipy.spatial import ConvexHull, HalfspaceIntersection

from flexloop.agents.dso.snapshot import Dso
from flexloop.arrays import Floats
from flexloop.regions.convex import area, as_complex
from flexloop.results.folder import RunFolder
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare

CONGESTED_DSOS = "bus7", "bus20"
INJECTIONS_MVAR = 50, 100, 150, 200
FORMS: dict[str, dict[str, Any]] = {
    "milp-2d": {"controller.method": "milp-2d"},
    "milp-3d": {"controller.method": "milp-3d"},
    "lp-hull": {"controller.convex": "hull"},
    "lp-inner": {},
}
_INJECTOR = "sgen.0"  # at bus 29
_FINE_SLICES = np.linspace(0.94, 1.06, 25)
_SCALE = np.array([1, 1, 100])  # makes a region about as tall as it is wide, for Qhull

Runs = dict[tuple[str, int], RunFolder]  # by form and injected Mvar


@dataclass(frozen=True)
class Results:
    closed: Runs  # the loop goes on until the grid is cleared
    first: Runs  # one dispatch only, as in the paper
    tables: dict[str, pd.DataFrame]


def run_experiments(folder: Path, progress: Callable[[str], None]) -> Results:
    def run(form: str, q_mvar: int, *, once: bool) -> RunFolder:
        name = f"{form}-{q_mvar}-mvar" + "-one-dispatch" * once
        progress(name)
        overrides = FORMS[form] | {"record.report": False} | ({"controller.max_iterations": 1} if once else {})
        overrides["events"] = [{"at_s": 0, "element": _INJECTOR, "step_q_mvar": q_mvar}]
        return execute(prepare(load_scenario("paper", overrides)), folder / "runs" / name, overwrite=True)

    cases = [(form, 0) for form in FORMS] + [("lp-hull", q_mvar) for q_mvar in INJECTIONS_MVAR]
    closed = {case: run(*case, once=False) for case in cases}
    first = {case: one for case, one in closed.items() if one.summary["max_iterations"] == 1}
    first |= {case: run(*case, once=True) for case in product(FORMS, (0, *INJECTIONS_MVAR)) if case not in first}
    tables = {
        "methods": _outcomes({form: closed[form, 0] for form in FORMS}).rename_axis("method"),
        "injections": _injections(closed),
        "volumes": _volumes(),
        "deliverability": _deliverability(first),
    }
    return Results(closed, first, tables)


def _outcomes(runs: dict[Any, RunFolder]) -> pd.DataFrame:
    columns = ["status", "hv_min_vm_pu", "hv_max_vm_pu", "hv_max_loading_percent", "curtailed_mw", "cost"]
    rows = {key: run.steps.iloc[0][[*columns, "iterations", "decision_ms"]] for key, run in runs.items()}
    return pd.DataFrame(rows).T.infer_objects()


def _injections(closed: Runs) -> pd.DataFrame:
    runs = {q_mvar: closed["lp-hull", q_mvar] for q_mvar in (0, *INJECTIONS_MVAR)}
    table = _outcomes(runs)[["status", "curtailed_mw", "iterations"]].rename_axis("injected_mvar")
    states = [run.table("dsos").set_index("dso") for run in runs.values()]
    for name in CONGESTED_DSOS:
        for column in ("p_mw", "q_mvar", "vm_pu"):
            table[f"{name}_{column}"] = [state.at[name, column] for state in states]
    return table


def _volumes() -> pd.DataFrame:
    """Of the scenario's MV grid. The true volume is the integral of the areas of slices 0.005 pu apart."""
    study = prepare(load_scenario("paper"))
    dso = Dso(study.inputs.parts.dsos[CONGESTED_DSOS[0]])
    fine = dso.region(_FINE_SLICES)
    true = np.trapezoid([area(as_complex(one.boundary)) for one in fine.slices], _FINE_SLICES)
    region = dso.region(study.scenario.dsos.vm_pu or ())
    volumes = pd.Series({"true": true, "hull": _volume(*fine.hull), "inner": _volume(*region.halfspaces)})
    table = pd.DataFrame({"volume_mw_mvar_pu": volumes, "excess_percent": 100 * (volumes / true - 1)})
    return table.rename_axis("form")


def _volume(a: Floats, b: Floats) -> float:
    a = a / _SCALE
    ball = linprog([0, 0, 0, -1], np.column_stack([a, np.linalg.norm(a, axis=1)]), b, bounds=(None, None))
    corners = HalfspaceIntersection(np.column_stack([a, -b]), ball.x[:3]).intersections
    return float(ConvexHull(corners, qhull_options="QJ").volume / _SCALE.prod())


def _deliverability(first: Runs) -> pd.DataFrame:
    """Over the first dispatch of all five cases. Where P was left free, only Q counts."""
    rows = {}
    for form in FORMS:
        runs = [run for (own, _), run in first.items() if own == form]
        dsos = pd.concat([run.table("dsos") for run in runs]).dropna(subset="setpoint_q_mvar")
        asked, missed = (
            np.hypot((dsos.setpoint_p_mw - dsos[f"{of}p_mw"]).fillna(0), dsos.setpoint_q_mvar - dsos[f"{of}q_mvar"])
            for of in ("baseline_", "")
        )
        rows[form] = {
            "dispatched_mva": asked.sum(),
            "undelivered_mva": missed.sum(),
            "undelivered_percent": 100 * missed.sum() / asked.sum(),
            "worst_miss_mva": missed.max(),
            "cases_still_violated": sum(bool(run.steps.violated[0]) for run in runs),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")
