"""Writing the scenario's flexibility into the net's OPF columns."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Floats
from flexloop.errors import InputError
from flexloop.grid import grid_codes
from flexloop.grid.local_control import CURVES
from flexloop.grid.points import cells
from flexloop.grid.profiles import Profiles
from flexloop.grid.steps import STEPS
from flexloop.grid.storages import SHIFT
from flexloop.grid.tables import Net, flags, numbers
from flexloop.grid.units import (
    BOUNDS,
    INJECTION_SIGN,
    Q_CURVE,
    RAMP,
    fill_cuts,
    fill_flexibility,
    fill_q_bounds,
    rated_mva,
)
from flexloop.inputs.grids import curves
from flexloop.inputs.grids.settings import FlexibilitySettings, UnitSettings
from flexloop.inputs.names import Names, Unit
from flexloop.inputs.problems import Problems
from flexloop.wording import some

_Value = TypeVar("_Value")
_RAMP_PERCENT = "ramp_percent_per_min"
_PAIRS = (RAMP, _RAMP_PERCENT), ("q_of_u", "cos_phi_of_p")
_RIVALS = ("min_p_share", "min_p_mw"), *_PAIRS, *(pair[::-1] for pair in _PAIRS)  # the later key ends the other
_Q_COLUMNS = ["min_q_mvar", "max_q_mvar", "max_q_per_p", "max_s_mva"]


def chosen(
    net: Net, key: str, tables: Mapping[str, _Value | None], types: Mapping[str, _Value], elements: Mapping[str, _Value]
) -> list[tuple[Unit, _Value]]:
    """What the scenario says of each unit: by table, then by type, then by element."""
    names, problems = Names(net), Problems()
    found = [(unit, value) for table, value in tables.items() if value for unit in names.of_table(table)]
    for kind, value in types.items():
        with problems.collect(f"{key}.type.{kind}: "):
            found += [(unit, value) for unit in names.of_type(kind)]
    for element, value in elements.items():
        with problems.collect(f'{key}.element."{element}": '):
            found.append((names.unit(element), value))
    problems.stop()
    return found


def set_flexibility(net: Net, settings: FlexibilitySettings, profiles: Profiles | None) -> list[str]:
    """Fills the columns so that nothing is left to `prepared`, and says what was assumed."""
    tables = {table: getattr(settings, f"{table}s") for table in INJECTION_SIGN}
    tables = {table: rule for table, rule in tables.items() if rule != UnitSettings()}
    rules: dict[str, dict[int, dict[str, Any]]] = defaultdict(lambda: defaultdict(dict))
    for (table, index), rule in chosen(net, "flexibility", tables, settings.type, settings.element):
        for key, home in (("shift_mwh", "load"), ("p_per_rated", "storage"), ("soc_percent", "storage")):
            if getattr(rule, key) is not None and table != home:
                raise InputError(f"flexibility: {key} is for a {home}, and not for {table} {index}.")
        if table == "gen" and rule.model_dump(exclude_none=True).keys() in ({RAMP}, {_RAMP_PERCENT}):
            gen = net.gen.loc[[index]]
            rating = numbers(gen, "sn_mva", numbers(gen, "max_p_mw", rated_mva(gen))).item()
            net.gen.loc[index, RAMP] = rule.ramp_mw_per_min or (rule.ramp_percent_per_min or 0) / 100 * rating
            continue
        if table == "gen":
            raise InputError(
                f"flexibility: gen {index} holds its voltage, and offers no flexibility. "
                'In an MV grid, set grid.mv_gens = "flexible"; elsewhere, make it an sgen.'
            )
        merged = rules[table][index]
        for key, rival in _RIVALS:
            if getattr(rule, key) is not None:
                merged.pop(rival, None)
        merged |= {
            key: value for key, value in (dict(rule) | {"shape": rule.implied_shape}).items() if value is not None
        }
    notes = list(_left_out(net.sgen, rules["sgen"]))
    for table in INJECTION_SIGN:
        if len(net[table]) and (table == "sgen" or rules[table] or "q_of_u" in net[table]):
            given = pd.DataFrame(list(rules[table].values()), list(rules[table]), list(UnitSettings.model_fields))
            notes += _apply(net[table], table, given.reindex(net[table].index), settings, profiles)
    if problems := [problem for table in INJECTION_SIGN for problem in _contradictions(net[table], table)]:
        raise InputError(*problems)
    fill_flexibility(net, settings.q_per_rated)
    return notes


def _apply(
    rows: pd.DataFrame, table: str, rule: pd.DataFrame, settings: FlexibilitySettings, profiles: Profiles | None
) -> Iterator[str]:
    """`rule` has a row for each unit, empty where the scenario says nothing."""
    named, shaped = rule.notna().any(axis=1).to_numpy(), rule["shape"].notna().to_numpy()
    rows["controllable"] = np.where(named, flags(rule, "controllable", True), flags(rows, "controllable"))
    for column in _Q_COLUMNS:
        rows[column] = np.where(shaped, np.nan, numbers(rows, column))
    rows["min_p_mw"] = np.where(rule.min_p_share.notna(), np.nan, numbers(rows, "min_p_mw"))
    if rule.p_per_rated.notna().any():
        for column, side in zip(BOUNDS[:2], (-1, 1), strict=True):
            both_ways = side * numbers(rule, "p_per_rated") * rated_mva(rows)
            rows[column] = np.where(np.isnan(both_ways), numbers(rows, column), both_ways)
    for column in (*BOUNDS, "min_p_share"):
        rows[column] = numbers(rule, column, numbers(rows, column))
    for column in (column for column in (SHIFT, RAMP, "soc_percent") if rule[column].notna().any()):
        rows[column] = numbers(rule, column, numbers(rows, column))
    if rule[_RAMP_PERCENT].notna().any():
        in_mw = numbers(rule, _RAMP_PERCENT) / 100 * rated_mva(rows)
        rows[RAMP] = np.where(in_mw > 0, in_mw, numbers(rows, RAMP))
    _write_curves(rows, rule)
    if not settings.local_control:
        rows.drop(columns=list(CURVES), errors="ignore", inplace=True)

    shape = np.where(shaped, rule["shape"], settings.shape if table == "sgen" else "")
    rating, slope = rated_mva(rows), np.tan(np.arccos(numbers(rule, "cos_phi", settings.cos_phi)))
    rows["max_q_per_p"] = numbers(rows, "max_q_per_p", np.where(shape == "triangle", slope, np.nan))
    rows["max_s_mva"] = numbers(rows, "max_s_mva", np.where(shape == "circle", rating, np.nan))
    (p_low, p_high), (q_low, q_high) = (_extremes(rows, table, name, profiles) for name in ("p_mw", "q_mvar"))
    largest = np.nanmax(np.abs([rating, p_low, p_high, rows.min_p_mw, rows.max_p_mw]), axis=0)
    if (shiftable := numbers(rows, SHIFT) > 0).any():
        rows["max_p_mw"] = numbers(rows, "max_p_mw", np.where(shiftable, largest, np.nan))
        if len(tied := rows.index[shiftable & (rows.max_p_mw.to_numpy() <= p_low)]):
            raise InputError(f"flexibility: load {some(tied)} could never catch up after a shift. Raise max_p_mw.")
    q_per_rated = numbers(rule, "q_per_rated", settings.q_per_rated)
    code = np.array(
        [grid_codes.SHAPES.get(*one) for one in zip(shape, map(grid_codes.trapezoid, q_per_rated), strict=True)]
    )
    reach = np.select(
        [shape == "triangle", shape == "circle", shape != ""],
        [np.outer([-1, 1], slope * largest), np.outer([-1, 1], rows.max_s_mva), code.T[:2] * rating],
        np.nan,
    )
    unbounded = (shape != "") & np.isnan(rows.min_q_mvar + rows.max_q_mvar).to_numpy()
    by_default = unbounded & rows.controllable.to_numpy() & flags(rows, "in_service")
    # Doing nothing must stay possible, so the default shape takes in the unit's own power, and what its curve asks.
    is_coded = (unbounded | shaped) & ~np.isin(shape, ["rectangle", "triangle", "circle"])
    own_mva = np.hypot(np.maximum(-p_low, p_high), np.maximum(-q_low, q_high))
    q_per_p = np.where(p_low < 0, np.inf, _own_q_per_p(rows, table, profiles, (q_low != 0) | (q_high != 0)))
    asked = curves.q_reach(rows)
    fill_cuts(rows, is_coded, np.fmax(code[:, 2], np.abs(asked).max(axis=0) / grid_codes.FULL_Q_FROM), q_per_p, own_mva)
    asked = np.where(shaped, np.nan, asked * rating)
    fill_q_bounds(rows, np.minimum(np.fmin(reach[0], asked[0]), q_low), np.maximum(np.fmax(reach[1], asked[1]), q_high))
    if count := (by_default & ~shaped).sum():
        offer = {
            "grid-code": f"{settings.q_per_rated:g} of its rating, narrowing at low and at full power",
            "rectangle": f"{settings.q_per_rated:g} of its rating",
            "triangle": f"cos phi {settings.cos_phi:g}, or {math.tan(math.acos(settings.cos_phi)):.2f} of its P",
            "circle": "its rated apparent power",
        }
        yield f"{count} sgens give no Q bounds: each offers Q within {offer.get(settings.shape, settings.shape)}."
    if len(unrated := rows.index[by_default & (shape != "triangle") & np.isnan(numbers(rows, "sn_mva"))]):
        yield f"{table} {some(unrated)}: sn_mva is empty, so the net's p_mw counts as the rating."
    needs_rating = np.any([[bool(cell) for cell in cells([rows], key)] for key in (*CURVES, STEPS)], axis=0)
    rows["sn_mva"] = np.where(needs_rating, rating, numbers(rows, "sn_mva"))


def _write_curves(rows: pd.DataFrame, rule: pd.DataFrame) -> None:
    for key in (*CURVES, STEPS):
        for cell, own in rule.groupby(rule[key].dropna().map(json.dumps)):
            curves.put(rows, own.index, key, json.loads(cell))
    for key, rival in (*_RIVALS, ("shape", Q_CURVE)):
        if rival in (*CURVES, Q_CURVE) and rival in rows:
            rows.loc[rule[key].notna() & rule.reindex(columns=[rival])[rival].isna(), rival] = None


def _own_q_per_p(rows: pd.DataFrame, table: str, profiles: Profiles | None, has_q: Bools) -> Floats:
    """The highest of each unit when it is left alone."""

    def course(k: int, quantity: str) -> Any:
        target = profiles and profiles.targets.get(f"{table}.{rows.index[k]}.{quantity}")
        return profiles.factors[:, target[0]] * target[1] if profiles and target else np.array([rows[quantity].iat[k]])

    found = np.zeros(len(rows))
    with np.errstate(divide="ignore", invalid="ignore"):
        found[has_q] = [
            np.fmax.reduce(np.abs(course(k, "q_mvar") / course(k, "p_mw"))) for k in np.flatnonzero(has_q).tolist()
        ]
    return found


def _extremes(rows: pd.DataFrame, table: str, quantity: str, profiles: Profiles | None) -> Any:
    """The lowest and highest value of each unit when it is left alone."""
    extremes = np.tile(numbers(rows, quantity), (2, 1))
    if profiles:
        ends = np.array([np.nanmin(profiles.factors, axis=0), np.nanmax(profiles.factors, axis=0)])
        for k, index in enumerate(rows.index):
            if target := profiles.targets.get(f"{table}.{index}.{quantity}"):
                extremes[:, k] = ends[:, target[0]] * target[1]
    return np.sort(extremes * numbers(rows, "scaling"), axis=0)


def _left_out(sgen: pd.DataFrame, named: Mapping[int, Any]) -> Iterator[str]:
    if len(out := sgen.index[flags(sgen, "in_service") & ~sgen.controllable & ~sgen.index.isin(list(named))]):
        yield f"sgen {some(out)}: controllable is False in the net, so they take no part."


def _contradictions(rows: pd.DataFrame, table: str) -> Iterator[str]:
    yield from curves.contradictions(rows, table)
    for low, high in (BOUNDS[:2], BOUNDS[2:]):
        if len(crossed := rows.index[numbers(rows, low) > numbers(rows, high)]):
            yield f"flexibility: {low} is above {high} for {table} {some(crossed)}, with the net's bounds. Set both."
    both_ways = (numbers(rows, "min_p_mw") < 0) & (numbers(rows, "max_p_mw", numbers(rows, "p_mw")) > 0)
    if len(bent := rows.index[flags(rows, "controllable") & both_ways & np.isfinite(numbers(rows, "max_q_per_p"))]):
        yield f"flexibility: {table} {some(bent)} can draw and feed in, which a triangle cannot hold. Use a circle."
