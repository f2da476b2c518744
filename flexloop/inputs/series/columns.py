"""Which units each column of a profile file drives."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.tables import Net
from flexloop.grid.units import INJECTION_SIGN
from flexloop.inputs.names import UNIT_PATTERN, Names, Unit
from flexloop.inputs.text import folded
from flexloop.settings import suggestion
from flexloop.wording import some

_QUANTITIES = {"pmw": ("p_mw", 1.0), "qmvar": ("q_mvar", 1.0), "pkw": ("p_mw", 1e-3), "qkvar": ("q_mvar", 1e-3)}
_QUANTITY = r"(?P<quantity>p[ _-]*[\[(]?[mk]w|q[ _-]*[\[(]?[mk]var)[\])]?(?: ?[\[(](?P<unit>\w+)[\])])?"
_COLUMN = re.compile(rf"{UNIT_PATTERN} ?[._ -] ?{_QUANTITY}")
_MEANT_AS_COLUMN = re.compile(r"(.*\.)?(sgen|gen|load|storage) ?\..*|.*[._ ](p[_ ]?[mk]?w|q[_ ]?[mk]?var)")
_SIMBENCH_SUFFIX = {"p_mw": "_pload", "q_mvar": "_qload"}


@dataclass
class Matches:
    targets: dict[str, tuple[int, float]] = field(default_factory=dict)  # as in `Profiles`, by position in the header
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def match_columns(headers: list[str], net: Net, assigned: Mapping[Unit, str]) -> Matches:
    """A unit's own column goes before a factor that the scenario assigns, and that before its `profile` in the net."""
    matches, names = Matches(), Names(net)
    positions = defaultdict(list)
    for k, header in enumerate(headers):
        positions[folded(header)].append(k)
    _match_factors(matches, net, assigned, {name: found[0] for name, found in positions.items()}, headers)
    factors = {column for column, _ in matches.targets.values()}
    matches.problems += [f"column {headers[k]!r} occurs twice." for k in factors if positions[folded(headers[k])][1:]]
    own: dict[str, int] = {}
    unused = []
    for k, header in enumerate(headers):
        try:
            if target := None if k in factors else _own_target(header, names):
                if own.setdefault(target[0], k) != k:
                    raise InputError(f"it sets {target[0]}, and so does {headers[own[target[0]]]!r}. Remove one.")
                matches.targets[target[0]] = k, target[1]
            elif k not in factors and header:
                unused.append(repr(header))
        except InputError as error:
            matches.problems.append(f"column {header!r}: {error}")
    if not matches.targets and not matches.problems:
        matches.problems.append(
            f"none of the columns ({some(unused)}) drives a unit. Name them like sgen.3.p_mw, or assign factors "
            'to units, as in profiles.loads = "household" or profiles.type.PV = "solar".'
        )
    elif unused:
        matches.notes.append(f"no unit uses the column {some(unused)}.")
    return matches


def _own_target(header: str, names: Names) -> tuple[str, float] | None:
    if not (match := _COLUMN.fullmatch(folded(header))):
        if _MEANT_AS_COLUMN.fullmatch(folded(header)):
            raise InputError("expected sgen, load or storage, an index or name, and p_mw or q_mvar, as in sgen.3.p_mw.")
        return None
    key = re.sub(r"[\W_]", "", match["quantity"])
    if match["unit"] not in (None, key[1:]):
        raise InputError("it gives two different units. End it in p_mw, q_mvar, p_kw or q_kvar.")
    quantity, scale = _QUANTITIES[key]
    return f"{match['table']}.{names.index(match['table'], match['label'], match['grid'] or '')}.{quantity}", scale


def _match_factors(
    matches: Matches, net: Net, assigned: Mapping[Unit, str], position: Mapping[str, int], headers: list[str]
) -> None:
    lacking: dict[str, bool] = {}
    for unit, profile, power in _profiled(net, assigned):
        found = False
        for quantity, suffix in _SIMBENCH_SUFFIX.items():
            column = position.get(folded(profile) + suffix, position.get(folded(profile)))
            if column is not None and (quantity == "p_mw" or power[quantity]):
                matches.targets[f"{unit[0]}.{unit[1]}.{quantity}"], found = (column, float(power[quantity])), True
        if not found:
            lacking[profile] = lacking.get(profile, False) or unit in assigned
    for profile in (profile for profile, asked in lacking.items() if asked):
        matches.problems.append(f"it has no column {profile!r}, which [profiles] names.{suggestion(profile, headers)}")
    if others := [repr(profile) for profile, asked in lacking.items() if not asked]:
        matches.notes.append(f"there is no column for the profile {some(others)}, which the net names.")


def _profiled(net: Net, assigned: Mapping[Unit, str]) -> Iterator[tuple[Unit, str, dict[str, float]]]:
    for table in INJECTION_SIGN:
        for index, own, p_mw, q_mvar in net[table].reindex(columns=["profile", "p_mw", "q_mvar"]).itertuples():
            if not pd.isna(profile := assigned.get((table, index), own)) and profile != "":
                yield (table, index), str(profile), {"p_mw": p_mw, "q_mvar": q_mvar}
