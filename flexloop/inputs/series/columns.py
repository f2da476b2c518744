"""Which elements each column of a profile file drives."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.tables import Net
from flexloop.inputs.grids.changes import refuse_overridden
from flexloop.inputs.grids.flexibility import chosen
from flexloop.inputs.grids.scaling import SCALED_BY
from flexloop.inputs.names import Names, Unit
from flexloop.inputs.problems import Problems
from flexloop.inputs.series.formats import logged_as
from flexloop.inputs.series.measures import QUANTITY, SYMBOL, Measure, spelt, unit_in, unit_stated
from flexloop.inputs.series.settings import ProfileSettings
from flexloop.inputs.series.sheet import Sheet
from flexloop.inputs.text import folded

TABLES = ("sgen", "load", "storage", "gen")
_TABLE = rf"(?:(?P<grid>[^.]+?) ?\. ?)??(?P<table>{'|'.join(TABLES)})"
_ELEMENT = rf"{_TABLE} ?[._ -] ?(?P<label>.+?)"
_WITH_QUANTITY = re.compile(rf"{_ELEMENT} ?[._ -] ?(?P<quantity>{QUANTITY})(?: ?[\[(](?P<unit>\w+)[\])])?")
_WITH_UNIT_APART = re.compile(
    rf"{_TABLE} ?\. ?(?P<label>.+?)(?: ?\. ?(?P<letter>[pqe]))?(?: ?[\[(](?P<unit>\w+)[\])])?"
)
_RATING = re.compile(
    r"(?:(?P<grid>[^.]+?) ?\. ?)??line ?[._ -] ?(?P<label>.+?) ?[._ -] ?max[ _-]*i[ _-]*[\[(]?(?P<symbol>k?a)[\])]?"
    r"(?: ?[\[(](?P<unit>k?a)[\])])?"
)
_MEANT_AS_COLUMN = re.compile(r"(.*\.)?(sgen|gen|load|storage|line|trafo) ?\..*|.*[._ ](p[_ ]?[mk]?w|q[_ ]?[mk]?var)")
_SIMBENCH_SUFFIX = {"p_mw": "_pload", "q_mvar": "_qload"}
_LONGEST = 300


@dataclass(frozen=True)
class Use:
    """What a column's values do. `targets` has, for names such as "sgen.3.p_mw", the scale to MW or Mvar."""

    targets: dict[str, float]
    measure: Measure | None = None  # none for factors
    unit: str = ""  # that a column of factors is said to be in


class Matcher:
    """An element's own column goes before a factor that the scenario assigns, and that before its `profile`."""

    def __init__(self, net: Net, settings: ProfileSettings) -> None:
        self._net, self._names = net, Names(net)
        self._powers: dict[str, dict[str, dict[str, float]]] = defaultdict(lambda: defaultdict(dict))
        self.asked: dict[str, str] = {}  # the profiles that the scenario names, by their folded names
        self.profiles: dict[str, str] = {}  # and those that the net names too
        self.found: set[str] = set()
        assigned = self._assigned(settings)
        for (table, index), profile, powers in _profiled(net, assigned):
            self.profiles[folded(profile)] = profile
            self.asked |= {folded(profile): profile} if (table, index) in assigned else {}
            for quantity, power in powers.items():
                self._powers[folded(profile)][quantity][f"{table}.{index}.{quantity}"] = power

    def match(self, sheet: Sheet, columns: list[int], problems: Problems) -> dict[int, Use]:
        positions = defaultdict(list)
        for k in columns:
            positions[folded(sheet.headers[k])].append(k)
        uses = self._factors(sheet, {name: found[0] for name, found in positions.items()})
        for k in (k for k in uses if positions[folded(sheet.headers[k])][1:]):
            problems.found.append(f"{sheet.source}: column {sheet.headers[k]!r} occurs twice.")
        owners: dict[str, int] = {}
        for k in [k for k in columns if k not in uses]:
            with problems.collect(f"{sheet.source}: column {sheet.headers[k]!r}: "):
                if use := self._logged(sheet, k) or self._own(folded(sheet.headers[k]), unit_stated(sheet.units[k])):
                    (target,) = use.targets
                    if owners.setdefault(target, k) != k:
                        raise InputError(
                            f"it sets {target}, and so does {sheet.headers[owners[target]]!r}. Remove one."
                        )
                    uses[k] = self._as_in_net(use)
        return dict(sorted(uses.items()))

    def _as_in_net(self, use: Use) -> Use:
        """An element's own column, after `grid.change` and `grid.scale`."""
        ((target, scale),) = use.targets.items()
        refuse_overridden(self._net, target)
        table, index, _ = target.split(".")
        factor = self._net[table].at[int(index), SCALED_BY] if SCALED_BY in self._net[table] else 1.0
        return replace(use, targets={target: scale * float(np.nan_to_num(factor, nan=1.0))})

    def _assigned(self, settings: ProfileSettings) -> dict[Unit, str]:
        matches = {name: re.fullmatch(_ELEMENT, folded(name)) for name in settings.element}
        gens = {name: match for name, match in matches.items() if match and match["table"] == "gen"}
        tables = {table: getattr(settings, f"{table}s") for table in TABLES}
        units = {name: profile for name, profile in settings.element.items() if name not in gens}
        assigned, problems = dict(chosen(self._net, "profiles", tables, settings.type, units)), Problems()
        for name, match in gens.items():
            with problems.collect(f'profiles.element."{name}": '):
                assigned[self._names.find("gen", match["label"], match["grid"] or "")] = settings.element[name]
        problems.stop()
        return assigned

    def _factors(self, sheet: Sheet, position: Mapping[str, int]) -> dict[int, Use]:
        uses: dict[int, Use] = {}
        for profile in {name.removesuffix("_pload").removesuffix("_qload") for name in position} | {*position}:
            for quantity, targets in self._powers.get(profile, {}).items():
                if (k := position.get(profile + _SIMBENCH_SUFFIX[quantity], position.get(profile))) is not None:
                    unit = unit_stated(sheet.units[k]) or unit_in(sheet.headers[k])
                    uses.setdefault(k, Use({}, unit=unit)).targets.update(targets)
                    self.found.add(profile)
        return uses

    def _logged(self, sheet: Sheet, column: int) -> Use | None:
        """pandapower names a column by its element's index, and the file by the table and the quantity."""
        if not sheet.headers[column].isdecimal() or not (logged := logged_as(sheet.path, sheet.page)):
            return None
        result, table, quantity = logged
        (table, index), measure = self._names.find(table, sheet.headers[column]), Measure.of(quantity[2:])
        assert measure
        scaling = float(self._net[table].scaling[index]) if result else 1.0  # which a result includes already
        return _use(table, index, measure, 1 / (scaling or 1.0))

    def _own(self, header: str, below: str) -> Use | None:
        if len(header) > _LONGEST:
            return None
        if match := _RATING.fullmatch(header):
            return self._rating(match)
        if match := _WITH_QUANTITY.fullmatch(header):
            letter, symbols = "", [re.sub(r"[\W_]", "", match["quantity"])[1:], match["unit"], below]
        elif (match := _WITH_UNIT_APART.fullmatch(header)) and re.fullmatch(SYMBOL, match["unit"] or below):
            letter, symbols = match["letter"] or "", [match["unit"], below]
        elif _MEANT_AS_COLUMN.fullmatch(header):
            raise InputError(
                "expected sgen, load, storage or gen, an index or name, and p_mw, q_mvar or e_mwh, as in sgen.3.p_mw; "
                "or a rating, as in line.3.max_i_ka."
            )
        else:
            return None
        own, *others = dict.fromkeys(filter(None, symbols))
        measure = Measure.of(own)
        assert measure
        for other in others:
            raise InputError(
                f"it is in {measure.symbol} by its name, but is said to be in {spelt(other)}. Correct one."
            )
        if letter not in ("", "e" if measure.is_energy else measure.quantity[0], measure.quantity[0]):
            raise InputError(f"{letter.upper()} cannot be in {measure.symbol}.")
        table, index = self._names.find(match["table"], match["label"], match["grid"] or "")
        return _use(table, index, measure, measure.scale)

    def _rating(self, match: re.Match[str]) -> Use:
        if (match["unit"] or match["symbol"]) != match["symbol"]:
            raise InputError("it is in kA and in A. Correct one.")
        measure = Measure("kA", "max_i_ka", 1.0) if match["symbol"] == "ka" else Measure("A", "max_i_ka", 1e-3)
        return _use(*self._names.find("line", match["label"], match["grid"] or ""), measure, measure.scale)


def _use(table: str, index: int, measure: Measure, scale: float) -> Use:
    if table == "gen" and measure.quantity != "p_mw":
        raise InputError("a gen holds its voltage, and so follows a profile only in P.")
    return Use({f"{table}.{index}.{measure.quantity}": scale}, measure)


def _profiled(net: Net, assigned: Mapping[Unit, str]) -> Iterator[tuple[Unit, str, dict[str, float]]]:
    for table in TABLES:
        for index, own, p_mw, q_mvar in net[table].reindex(columns=["profile", "p_mw", "q_mvar"]).itertuples():
            if not pd.isna(profile := assigned.get((table, index), own)) and profile != "":
                reactive = {"q_mvar": float(q_mvar)} if q_mvar and table != "gen" else {}
                yield (table, index), str(profile), {"p_mw": float(p_mw)} | reactive
