"""The units' curves: checking them, and taking over those that a pandapower net states in ways of its own."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from flexloop.errors import InputError
from flexloop.grid import grid_codes
from flexloop.grid.local_control import CURVES
from flexloop.grid.points import MAX_POINTS, cells, parsed
from flexloop.grid.steps import STEPS
from flexloop.grid.tables import Net, flags, numbers
from flexloop.grid.units import INJECTION_SIGN, Q_CURVE
from flexloop.settings import suggestion
from flexloop.wording import some

# The ranges of a point's two coordinates, and those in words.
_RANGES = {
    "q_of_u": ((0.5, -1), (1.5, 1), "[vm_pu, Q as a share of the rating]"),
    "p_of_u": ((0.5, 0), (1.5, 1), "[vm_pu, the most P as a share of the rating]"),
    "cos_phi_of_p": ((0, 0.1), (1.5, 1), "[P as a share of the rating, power factor]"),
}
_STEEPEST = 100.0  # ratings per pu


def checked_curve(key: str, given: Any) -> list[tuple[float, float]]:
    """Points, or a grid code's name. Raises ValueError."""
    if isinstance(given, str):
        named = {name.casefold(): points for name, points in grid_codes.CURVES[key].items()}
        if given.casefold() not in named:
            names = list(grid_codes.CURVES[key])
            raise ValueError(f"give points, or one of {', '.join(names)}.{suggestion(given, names)}")
        return named[given.casefold()]
    points, (low, high, meaning) = _numbers(given), _RANGES[key]
    if points.shape[1:] != (2,) or not 2 <= len(points) <= MAX_POINTS:
        raise ValueError(f"it needs 2 to {MAX_POINTS} points, each as {meaning}")
    if len(beyond := points[~((points >= low) & (points <= high)).all(axis=1)]):
        raise ValueError(f"the point {beyond[0].tolist()} is not {meaning}, within {list(low)} to {list(high)}")
    width, rise = np.diff(points, axis=0).T
    if (width <= 0).any():
        raise ValueError("the points' first values must rise")
    if (rise > 0).any():
        raise ValueError("the curve must not rise, or the unit would drive its voltage further away")
    if key != "cos_phi_of_p" and (-rise > _STEEPEST * width).any():
        raise ValueError(f"the curve is too steep to settle: it may fall by {_STEEPEST / 100:g} in 0.01 pu at most")
    return [(x, y) for x, y in points.tolist()]


def _numbers(given: Any) -> Any:
    try:
        return np.array(given, np.float64, ndmin=1)
    except (TypeError, ValueError):
        return np.empty(0)


def checked_steps(given: Any) -> list[float]:
    steps = np.unique(_numbers(given))
    if not (len(steps) <= MAX_POINTS and ((steps >= 0) & (steps <= 1)).all() and (steps < 1).any()):
        raise ValueError(f"it needs up to {MAX_POINTS} shares of the rating from 0 to 1, one of them below 1")
    return list(steps.tolist())


def take_over_curves(net: Net) -> list[str]:
    """Brings all curves into the units' own columns, and says what it has left out."""
    notes = list(_from_controllers(net))
    for table in ("sgen", "gen"):
        _from_capability_table(net, table)
    for table in INJECTION_SIGN:
        for key in net[table].columns.intersection([*CURVES, STEPS]):
            net[table][key] = [_checked_cell(key, f"{table} {index}", cell) for index, cell in net[table][key].items()]
    return notes


def _checked_cell(key: str, element: str, cell: Any) -> str | None:
    if not (np.ndim(cell) or (isinstance(cell, str) and cell.strip())):
        return None
    try:
        given = json.loads(cell) if isinstance(cell, str) and cell.lstrip().startswith("[") else cell
        return json.dumps(checked_steps(given) if key == STEPS else checked_curve(key, given))
    except ValueError as error:
        raise InputError(f"{element}: {key}: {error}.") from error


def put(rows: pd.DataFrame, index: Any, column: str, points: Any) -> None:
    rows[column] = rows[column].astype(object) if column in rows else None
    rows.loc[index, column] = json.dumps(points)


def _from_controllers(net: Net) -> Iterator[str]:
    controllers, taken, others = net.get("controller"), [], []
    if not isinstance(controllers, pd.DataFrame) or "object" not in controllers:
        return
    for index, one in controllers.object[flags(controllers, "in_service", default=True)].items():
        if not (found := _curve_of(one)):
            model = getattr(one, "q_model", None) or ""  # pandapower's files hold no more than its name
            name = model if isinstance(model, str) else type(model).__name__
            others.append(f"{index} ({type(one).__name__}{f' with {name}' * bool(name)})")
            continue
        rows = net[one.element]
        try:
            put(rows, rows.index.intersection(np.ravel(one.element_index)), found[0], checked_curve(*found))
        except ValueError as error:
            raise InputError(f"controller {index}: as {found[0]}, {error}.") from error
        taken.append(index)
    if taken:
        net["controller"] = controllers.drop(taken)
        yield f"controller {some(taken)}: each curve is taken over, within its unit's shape."
    if others:
        yield (
            f"controller {some(others)}: not run, as in a plain runpp. A file does not hold a DERController's curve: "
            "give it as the units' q_of_u or cos_phi_of_p."
        )


def _curve_of(controller: Any) -> tuple[str, Any] | None:
    if type(controller).__name__ != "DERController" or controller.element not in INJECTION_SIGN:
        return None
    if curve := getattr(controller.q_model, "qv_curve", None):
        return "q_of_u", np.column_stack([curve.vm_points_pu, curve.q_points_pu])
    if (curve := getattr(controller.q_model, "cosphi_p_curve", None)) and controller.element == "sgen":
        factors = np.array(curve.cosphi_points)
        if ((factors < 0) | (factors == 1)).all():  # it draws Q
            return "cos_phi_of_p", np.column_stack([curve.p_points_pu, np.abs(factors)])
    return None


def _from_capability_table(net: Net, table: str) -> None:
    """As in pandapower, a curve takes the place of the Q bounds."""
    rows, points = net[table], net.get("q_capability_curve_table")
    for index in rows.index[flags(rows, "reactive_capability_curve")] if isinstance(points, pd.DataFrame) else ():
        own = points[points.id_q_capability_curve == rows.id_q_capability_characteristic[index]]
        curve = np.column_stack(
            [numbers(own.sort_values("p_mw"), name) for name in ("p_mw", "q_min_mvar", "q_max_mvar")]
        )
        if not (2 <= len(curve) <= MAX_POINTS and np.isfinite(curve).all() and (curve[:, 1] <= curve[:, 2]).all()):
            raise InputError(
                f"{table} {index}: its curve in q_capability_curve_table needs 2 to {MAX_POINTS} rows, "
                "each with p_mw and with q_min_mvar not above q_max_mvar."
            )
        put(rows, index, Q_CURVE, curve.tolist())
        if table == "sgen":
            rows.loc[index, ["min_q_mvar", "max_q_mvar"]] = curve[:, 1].min(), curve[:, 2].max()
            rows.loc[index, "reactive_capability_curve"] = False  # so that a scenario's shape can replace it for good


def q_reach(rows: pd.DataFrame) -> Any:
    """The least and the most Q that each unit's curve asks for, in shares of its rating; NaN without one."""
    reach = np.full((2, len(rows)), np.nan)
    for k, (q_of_u, cos_phi) in enumerate(zip(*(cells([rows], key) for key in CURVES[::2]), strict=True)):
        if q_of_u:
            reach[:, k] = parsed(q_of_u)[[-1, 0], 1]
        elif cos_phi:
            reach[:, k] = -np.sqrt(1 - np.interp(1, *parsed(cos_phi).T) ** 2), 0
    return reach


def contradictions(rows: pd.DataFrame, table: str) -> Iterator[str]:
    """Of a table whose bounds are filled in."""
    has = {key: np.array([bool(cell) for cell in cells([rows], key)], np.bool_) for key in (*CURVES, STEPS)}
    if not any(one.any() for one in has.values()):
        return
    (least, most), rating = q_reach(rows) * numbers(rows, "sn_mva"), numbers(rows, "sn_mva")
    lowest_p = np.array([parsed(cell)[-1, 1] if cell else np.nan for cell in cells([rows], "p_of_u")]) * rating
    room = 1e-3 * rating
    beyond = (least < numbers(rows, "min_q_mvar") - room) | (most > numbers(rows, "max_q_mvar") + room)
    for wrong, reason in (
        (has["q_of_u"] & has["cos_phi_of_p"], "has both q_of_u and cos_phi_of_p. Keep one"),
        (beyond, "has a curve that asks for more Q than its bounds allow. Widen them, or flatten it"),
        (lowest_p < numbers(rows, "min_p_mw") - room, "has a p_of_u that goes below its min_p_mw"),
        (
            (has["p_of_u"] | has["cos_phi_of_p"] | has[STEPS]) & (table != "sgen"),
            "has a curve or steps, which only an sgen takes",
        ),
    ):
        if wrong.any():
            yield f"flexibility: {table} {some(rows.index[wrong])} {reason}."
