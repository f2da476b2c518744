"""Elements and parties as users know them."""

from difflib import get_close_matches

from flexloop.errors import InputError
from flexloop.results.elements import read_elements
from flexloop.results.folder import RunFolder, terminals_of

UNITS = ("sgen", "gen", "load", "storage")
_TABLES = ("bus", "line", "trafo", "trafo3w", "ext_grid", *UNITS)


class Titles:
    def __init__(self, run: RunFolder) -> None:
        self.dsos = list(terminals_of(run))
        self._given = {
            f"{table}.{index}": "" if name is None else str(name)
            for table, rows in read_elements(run, _TABLES).items()
            for index, name in rows.reindex(columns=["name"])
            .astype(object)["name"]
            .where(lambda x: x == x, None)
            .items()
        }

    def of(self, name: str) -> str:
        if name in self.dsos:
            return f"DSO {name}"
        return f"{name} ({given})" if (given := self._given.get(name)) else name

    def of_limit(self, element: str, dso: str | None = None, outage: str | None = None) -> str:
        title = f"a limit within DSO {element[4:]}" if element.startswith("dso.") else self.of(element)
        return title + (f" in DSO {dso}" if dso else "") + (f" after the loss of {outage}" if outage else "")

    def notch(self, element: str) -> str:
        """The room that a shadow price is for."""
        if element.startswith("dso."):
            return "1 % or 0.001 pu"
        return "0.001 pu" if element.startswith("bus.") else "1 %"

    def party(self, asked: str) -> str:
        """The unit or DSO with this label or name, in any letter case."""
        spellings = [(name, name) for name in self.dsos]
        for label, given in self._given.items():
            if (table := label.partition(".")[0]) in UNITS:
                spellings += [(text, label) for text in (label, given, given and f"{table}.{given}") if text]
        found = list(dict.fromkeys(label for text, label in spellings if text.casefold() == asked.strip().casefold()))
        if len(found) == 1 or asked in found:
            return asked if asked in found else found[0]
        if found:
            raise InputError(f"--unit: {asked!r} is the name of {', '.join(found[:5])}. Give one of these.")
        hint = "".join(
            f" Did you mean {one!r}?" for one in get_close_matches(asked, [text for text, _ in spellings], 1)
        )
        raise InputError(f"--unit: the run has no sgen, gen, load, storage or DSO {asked!r}.{hint}")
