"""Numbers as people write them: with a decimal point or comma, and with thousands set apart."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flexloop.arrays import Bools, Floats
from flexloop.errors import InputError
from flexloop.inputs.series.sheet import Sheet
from flexloop.inputs.text import folded

_BLANKS = (
    *("", "-", "--", "---", "?", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "missing", "unavailable"),
    *("unknown", "n/e", "n.e.", "nd", "n/d", "n.d.", "#nv", "n.v.", "k.a."),
)
_PLACEHOLDERS = (-999, -999.9, -999.99, -9900, -9999, -9999.9, -99999, -999999, 9999, 9999.9, 99999, 999999)
_OTHER = {".": ",", ",": "."}
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_DOUBTFUL = r"^[+-]?[1-9]\d{{0,2}}[{}]\d{{3}}$"


def is_number(cell: Any) -> bool:
    """Loosely: whether it was meant as one."""
    return not isinstance(cell, str) or bool(re.fullmatch(r"(?i)\W*\d[\d\s.,'%]*(e[+-]?\d+)?\W*", folded(cell[:100])))


def is_blank(cell: Any) -> bool:
    return str(cell).strip().lower() in _BLANKS


def parse_numbers(sheet: Sheet, used: Sequence[int], decimal: str | None) -> list[Floats]:
    """NaN where a cell is blank. The decimal mark is one for the whole table: as given, or else as its cells show."""
    texts = {k: text for k in used if (text := _text(sheet.columns[k])) is not None}
    mark = decimal or _decimal_mark(sheet, texts)
    columns, problems = [], []
    for k in used:
        column = sheet.columns[k]
        if k not in texts:
            values = column.to_numpy(float, na_value=np.nan, copy=True)
            wrong = np.isinf(values)
        else:
            values = _values(texts[k], mark)
            blank = pc.is_in(pc.utf8_lower(texts[k]), pa.array(_BLANKS, pa.large_string()))
            wrong = ~np.isfinite(values) & ~np.asarray(blank)
            if column.dtype == object:
                native = np.array([not isinstance(cell, str) for cell in column])
                values[native] = pd.to_numeric(column[native], errors="coerce")
        columns.append(values)
        for row in np.flatnonzero(wrong)[:1]:
            cell = str(column.iloc[row])[:40]
            hint = f" with {mark!r} as the decimal mark, which is the file's" if _OTHER[mark] in cell else ""
            more = f" The column has {wrong.sum() - 1} more." if wrong.sum() > 1 else ""
            problems.append(f"{sheet.cell(row, k)}: {cell!r} is not a number{hint}.{more}")
    if problems:
        raise InputError(*problems)
    return columns


def placeholders(values: Floats) -> Bools:
    """Where loggers and weather services write a row of nines for no value. Among values of its size it is one."""
    nines = np.isin(values, _PLACEHOLDERS)
    if not nines.any():
        return nines
    others = values[~nines & ~np.isnan(values)]
    low, high = others.min(initial=0), others.max(initial=0)
    return np.asarray(nines & np.where(values < 0, low > values / 10, 0 < high < values[nines].max() / 10))


def _text(column: pd.Series) -> pa.Array | None:
    """The cells that are text, without spaces and apostrophes, and with any minus sign plain and in front."""
    if column.dtype.kind in "iuf":
        return None
    if column.dtype == object:
        text = pa.array([cell if isinstance(cell, str) else "" for cell in column], pa.large_string())
    else:
        text = pa.array(column if isinstance(column.dtype, pd.ArrowDtype) else column.astype("string"))
        text = pc.fill_null(text.cast(pa.large_string()), "")
    text = pc.utf8_trim_whitespace(text)
    if _any(text, r"[^0-9.,eE+-]|\d-$"):
        text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFKC"), r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2")
        text = pc.replace_substring_regex(text, r"[\s\x{a0}\x{202f}\x{2009}'\x{2019}](\d{3})", r"\1")
        text = pc.replace_substring_regex(text, r"^[\x{2212}\x{2013}]", "-")
    return text


def _decimal_mark(sheet: Sheet, texts: dict[int, pa.Array]) -> str:
    """Only a cell like 1,234 leaves it open. Other cells then decide, or else the delimiter; but not against them."""
    if sheet.delimiter == "," and not any(_any(text, ",") for text in texts.values()):
        return "."
    votes = _votes(texts.values())
    doubtful = {mark: k for k, text in reversed(texts.items()) for mark in _OTHER if _any(text, _DOUBTFUL.format(mark))}
    if any(votes.values()) or not doubtful:
        return max(votes, key=votes.__getitem__)
    rest = _votes(text for column in sheet.whole if (text := _text(column)) is not None)
    marks = {mark for mark, count in rest.items() if count}
    customary = "," if sheet.delimiter == ";" else "."
    if set(doubtful) == {customary} and not any(_any(text, r"^[+-]?[1-9]\d\d$") for text in texts.values()):
        marks.add(customary)  # as no value falls just short of a thousand
    if len(marks) == 1:
        return marks.pop()
    mark, k = next(iter(doubtful.items()))
    row = int(np.argmax(pc.match_substring_regex(texts[k], _DOUBTFUL.format(mark))))
    raise InputError(
        f"{sheet.cell(row, k)}: {sheet.columns[k].iloc[row]} may have three decimals, or thousands. "
        'Set profiles.decimal to "." or ",".'
    )


def _votes(texts: Iterable[pa.Array]) -> dict[str, int]:
    """For each mark, the cells that can be read with no other."""
    votes = dict.fromkeys(_OTHER, 0)
    for text in texts:
        for mark, other in _OTHER.items():
            fits = rf"^[+-]?([\d{other}]*[{mark}]\d*([eE][+-]?\d+)? ?%?|\d+([{other}]\d{{3}}){{2,}})$"
            sure = pc.and_not(
                pc.match_substring_regex(text, fits), pc.match_substring_regex(text, _DOUBTFUL.format(mark))
            )
            votes[mark] += int(np.sum(np.asarray(sure)))
    return votes


def _values(text: pa.Array, mark: str) -> Floats:
    if not _any(text, rf"[^0-9{mark}eE+-]"):
        try:
            return np.array(pc.replace_substring(text, mark, ".").cast(pa.float64()))
        except pa.ArrowInvalid:
            pass
    scale = np.where(np.asarray(pc.ends_with(text, "%")), 0.01, 1.0)
    text = pc.replace_substring_regex(text, r"[\s\x{a0}]*%$", "")
    grouped = pc.match_substring_regex(text, rf"^[+-]?[1-9]\d{{0,2}}([{_OTHER[mark]}]\d{{3}})+([{mark}]\d*)?$")
    text = pc.if_else(grouped, pc.replace_substring(text, _OTHER[mark], ""), text)
    foreign = pc.match_substring(text, _OTHER[mark])
    text = pc.replace_substring(text, mark, ".")
    sound = pc.and_not(pc.match_substring_regex(text, _PLAIN), foreign)
    return np.asarray(np.array(pc.if_else(sound, text, pa.scalar("nan", text.type)).cast(pa.float64())) * scale)


def _any(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())
