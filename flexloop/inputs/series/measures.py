"""Units of power and energy, as headers give them."""

import re
from dataclasses import dataclass

from flexloop.inputs.text import folded

_PREFIXES = {"": 1e-6, "k": 1e-3, "m": 1.0, "g": 1e3}
SYMBOL = r"[kmg]?(?:w|var)h?"
QUANTITY = r"(?:p[ _-]*[\[(]?[kmg]?w|q[ _-]*[\[(]?[kmg]?var|e[ _-]*[\[(]?[kmg]?(?:w|var)h)[\])]?"
_IN_HEADER = re.compile(rf"(?:[\[(] ?|\bin |[_ ]|^)({SYMBOL}|[km]va|k?wh?/m\^?2|m/s|km/h|%)(?= ?[\])]|$)")


@dataclass(frozen=True)
class Measure:
    symbol: str  # such as kWh
    quantity: str  # p_mw, q_mvar or max_i_ka
    scale: float  # to MW or Mvar, once an energy is divided by its hours

    @classmethod
    def of(cls, symbol: str) -> "Measure | None":
        if not (match := re.fullmatch(r"([kmg]?)(w|var)(h?)", symbol.lower())):
            return None
        prefix, base, _ = match.groups()
        return cls(spelt(match[0]), "p_mw" if base == "w" else "q_mvar", _PREFIXES[prefix])

    @property
    def is_energy(self) -> bool:
        return self.symbol.endswith("h")


def spelt(symbol: str) -> str:
    return re.sub(r"^[mg](?=[wv])|w|va$|(?:^|(?<=k))[av]$", lambda letters: letters[0].upper(), symbol.lower())


def unit_in(text: str) -> str:
    """The unit that a header, or a cell below it, names: in lower case, or empty."""
    found = _IN_HEADER.findall(folded(text))
    return str(found[-1]) if found else ""


def unit_stated(cell: str) -> str:
    """In a cell that is there for the unit, one counts wherever it stands, as in kWh/15min."""
    match = re.search(rf"(?<![a-z]){SYMBOL}(?![a-z])|^\W*k?[av]\W*$", folded(cell))
    return unit_in(cell) or (match[0].strip("[]() ") if match else "")


def is_unit(cell: str) -> bool:
    """Whether the cell holds a unit and nothing else."""
    text = folded(cell)
    return bool(re.fullmatch(rf"[\[(].*[\])]|{QUANTITY}|-|p\.?u\.?|°c", text)) or unit_in(text) == text.removeprefix(
        "in "
    )
