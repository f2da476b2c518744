"""`[grid.change]`: any column of any element, written into the net."""

import re
from collections.abc import Container, Mapping

import pandapower as pp

from flexloop.errors import InputError
from flexloop.grid.tables import ELEMENTS, Net
from flexloop.inputs.grids.settings import Cell
from flexloop.inputs.grids.validation import faults, known_columns, tidy
from flexloop.inputs.names import Names
from flexloop.inputs.problems import Problems
from flexloop.inputs.text import folded
from flexloop.settings import suggestion

_CHANGED = "_changed"  # entry of the net: its cells that are changed, as "sgen.3.p_mw". pandapower does not save it.
_ELEMENT = re.compile(rf"(?:(?P<grid>[^.]+?) ?\. ?)??(?P<table>{'|'.join(ELEMENTS)}) ?\. ?(?P<label>.+)")
_TYPED = "line", "trafo", "trafo3w"
_WORDS = {bool: "true or false", float: "a number", str: "a text"}


def change_elements(net: Net, changes: Mapping[str, Mapping[str, Cell]], only: Container[str] | None = None) -> None:
    """With `only`, just those columns. A standard type goes first, so that other columns can amend it."""
    names, problems, net[_CHANGED] = Names(net), Problems(), net.get(_CHANGED, set())
    for element, cells in changes.items():
        for column in sorted(cells, key=lambda column: column != "std_type"):
            with problems.collect(f'grid.change."{element}".{column}: '):
                if only is None or column in only:
                    _write(net, *_find(names, element), column, cells[column])
    problems.stop()
    if changes and only is None:
        if found := faults(net):
            raise InputError(*(f"grid.change: with it, {problem}" for problem in found))
        tidy(net)


def refuse_overridden(net: Net, target: str) -> None:
    """For a cell that a profile sets."""
    if target in net.get(_CHANGED, ()):
        cure = "Use grid.scale, or change its scaling" if target.endswith(("p_mw", "q_mvar")) else "Leave one out"
        raise InputError(f"grid.change: {target} would have no effect, as a profile sets it. {cure}.")


def _find(names: Names, element: str) -> tuple[str, int]:
    if not (match := _ELEMENT.fullmatch(folded(element))):
        raise InputError(f"{element!r} is no element such as line.53, trafo.North or bus.4.")
    return match["table"], names.index(match["table"], match["label"], match["grid"] or "")


def _write(net: Net, table: str, index: int, column: str, value: Cell) -> None:
    rows, known = net[table], known_columns(table)
    if column not in rows and column not in known:
        raise InputError(f"a {table} has no such column.{suggestion(column, [*rows, *known])}")
    cells = rows.reindex(columns=[column])[column].astype(object)
    given = cells.dropna().head(1).tolist()
    wanted = _kind(given[0]) if given else known.get(column, _kind(value))
    if _kind(value) is not wanted:
        raise InputError(f"expected {_WORDS[wanted]}, not {value!r}.")
    if column == "std_type" and table in _TYPED:
        if value not in net.std_types[table]:
            raise InputError(f"the net has no such type.{suggestion(str(value), net.std_types[table])}")
        pp.change_std_type(net, index, value, table)
        return
    is_count = column in rows and rows[column].dtype.kind in "iu" and column.endswith(("bus", "parallel", "element"))
    if is_count and not (float(value).is_integer() and 0 <= float(value) < 2**31):
        raise InputError(f"expected a whole number, not {value}.")
    cells[index] = value
    rows[column] = cells.astype(rows[column].dtype if is_count else float) if wanted is float else cells.infer_objects()
    net[_CHANGED].add(f"{table}.{index}.{column}")


def _kind(value: object) -> type:
    return bool if isinstance(value, bool) else float if isinstance(value, int | float) else str
