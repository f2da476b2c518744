"""Finding elements by what users call them."""

import re
from collections import defaultdict
from functools import cached_property

import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.tables import Net
from flexloop.grid.units import INJECTION_SIGN
from flexloop.inputs.text import folded
from flexloop.settings import suggestion
from flexloop.wording import some

Unit = tuple[str, int]
ORIGIN, ORIGIN_INDEX = "mv_grid", "mv_grid_index"  # columns that say where an attached element came from
ATTACHED = "_attached"  # entry of a joined net: the distance between the attached grids' indices, and their names
FROM_GEN = "from_gen"  # column of the sgen table: the index of the gen that an sgen stands for
_INDEX = " "  # sets an index apart from a name, which never begins with a space
UNIT_PATTERN = r"(?:(?P<grid>[^.]+?) ?\. ?)??(?P<table>sgen|load|storage|gen) ?[._ -] ?(?P<label>.+?)"


class Names:
    """Letter case and spacing do not count, and an index goes before a name."""

    def __init__(self, net: Net) -> None:
        self._net = net
        self._labels: dict[str, dict[str, dict[str, list[int]]]] = {}

    def unit(self, text: str) -> Unit:
        """From "sgen.3", "sgen.Wind Park", or "north.sgen.3" for an attached grid's own index or name."""
        if not (match := re.fullmatch(UNIT_PATTERN, folded(text))):
            raise InputError(f"{text!r} is no element such as sgen.3, load.Dairy or storage.0.")
        return self.find(match["table"], match["label"], match["grid"] or "")

    def find(self, table: str, label: str, grid: str = "") -> Unit:
        """For a gen that holds no voltage, as with `grid.mv_gens`, this is the sgen that stands for it."""
        unit = table, self._index(table, label, grid, name_first=False)
        return self._stand_ins.get(unit, unit)

    def of_table(self, table: str) -> list[Unit]:
        """An sgen that stands for a gen counts as a gen."""
        stand_ins = set(self._stand_ins.values())
        own = [(table, index) for index in self._net[table].index if (table, index) not in stand_ins]
        return own + (list(self._stand_ins.values()) if table == "gen" else [])

    def index(self, table: str, label: str, grid: str = "", *, name_first: bool = False) -> int:
        """Of a row of that very table."""
        if (table, index := self._index(table, label, grid, name_first)) in self._stand_ins:
            sgen = self._stand_ins[table, index][1]
            raise InputError(f"gen {label} holds no voltage, and so has become an sgen. Name it sgen.{sgen} here.")
        return index

    def _index(self, table: str, label: str, grid: str, name_first: bool) -> int:
        if table not in self._labels:
            self._labels[table] = _labels(self._gens() if table == "gen" else self._net[table])
        if grid and grid not in self._labels[table]:
            hint = suggestion(grid, self._labels[table])
            raise InputError(f"no attached MV grid {grid!r} has a {table}.{hint}")
        known = self._labels[table][grid]
        named, indexed = known.get(folded(label), []), known.get(_INDEX + label.strip(), [])
        found = (named or indexed) if name_first else (indexed or named)
        if not found:
            names = map(str, self._net[table].get("name", pd.Series()).dropna())
            hint = "" if label.isdecimal() else suggestion(label, names)
            raise InputError(f"{grid or 'the grid'} has no {table} with the index or name {label!r}.{hint}")
        if len(found) > 1:
            raise InputError(f"{table} {some(found)} share the name {label!r}. Use the index.")
        return found[0]

    def of_type(self, kind: str) -> list[Unit]:
        if not (found := self._types.get(folded(kind))):
            known = ", ".join(sorted(self._types)) or "none"
            raise InputError(f"no sgen, load or storage has the type {kind!r}. The grid's types: {known}.")
        return found

    @cached_property
    def _stand_ins(self) -> dict[Unit, Unit]:
        gens = self._net.sgen.get(FROM_GEN, pd.Series()).dropna()
        return {("gen", int(gen)): ("sgen", index) for index, gen in gens.items()}

    def _gens(self) -> pd.DataFrame:
        """All that the user knows as gens, with their origin."""
        names = self._net.gen.reindex(columns=["name"]).name.to_dict()
        names |= {gen: self._net.sgen.name[sgen] for (_, gen), (_, sgen) in self._stand_ins.items()}
        stride, grids = self._net.get(ATTACHED, (1, []))
        origins = dict(enumerate(grids, 1))
        rows = [(name, origins.get(index // stride), index % stride) for index, name in names.items()]
        return pd.DataFrame(rows, list(names), ["name", ORIGIN, ORIGIN_INDEX])

    @cached_property
    def _types(self) -> dict[str, list[Unit]]:
        types = defaultdict(list)
        for table in INJECTION_SIGN:
            for index, kind in self._net[table].get("type", pd.Series()).items():
                if isinstance(kind, str) and kind:
                    types[folded(kind)].append((table, index))
        return dict(types)


def _labels(rows: pd.DataFrame) -> dict[str, dict[str, list[int]]]:
    """By attached grid, or "" for the whole one, and then by label."""
    labels: dict[str, dict[str, list[int]]] = {"": {}}
    records = list(rows.reindex(columns=["name", ORIGIN, ORIGIN_INDEX]).itertuples(name=None))
    for index, name, origin, _ in records:
        for grid in ("", folded(origin)) if isinstance(origin, str) else ("",):
            known = labels.setdefault(grid, {})
            if not pd.isna(name):
                known.setdefault(folded(str(name)), []).append(index)
    for index, _, origin, own in records:
        labels[""][f"{_INDEX}{index}"] = [index]
        if isinstance(origin, str):
            labels[folded(origin)][f"{_INDEX}{own:.0f}"] = [index]
    return labels
