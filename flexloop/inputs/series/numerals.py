"""Numbers as people write them: with a decimal point or comma, and with thousands set apart."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flexloop.arrays import Floats
from flexloop.errors import InputError

_BLANKS = pa.array(["", "-", "na", "n/a", "#n/a", "#nv", "nan", "null", "none"], pa.large_string())
_OTHER = {".": ",", ",": "."}
_PLAIN = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def parse_numbers(
    path: Path, columns: Mapping[str, pd.Series], decimal: str | None, semicolons: bool
) -> dict[str, Floats]:
    """NaN where a cell is blank. The decimal mark is one for the whole file: as given, or else as its cells show."""
    texts = {name: text for name, column in columns.items() if (text := _text(column)) is not None}
    mark = decimal or _decimal_mark(path, texts, columns, semicolons)
    values, problems = {}, []
    for name, column in columns.items():
        if name not in texts:
            values[name] = column.to_numpy(float, na_value=np.nan)
            wrong = np.isinf(values[name])
        else:
            values[name] = _values(texts[name], mark)
            wrong = ~np.isfinite(values[name]) & ~np.asarray(pc.is_in(pc.utf8_lower(texts[name]), _BLANKS))
            if column.dtype == object:
                native = np.array([not isinstance(cell, str) for cell in column])
                values[name][native] = pd.to_numeric(column[native], errors="coerce")
        for k in np.flatnonzero(wrong)[:1]:
            cell = str(column.iloc[k])[:40]
            hint = f" with {mark!r} as the decimal mark, which is the file's" if _OTHER[mark] in cell else ""
            more = f" The column has {wrong.sum() - 1} more." if wrong.sum() > 1 else ""
            problems.append(f"{path}, row {column.index[k]}, column {name!r}: {cell!r} is not a number{hint}.{more}")
    if problems:
        raise InputError(*problems)
    return values


def _text(column: pd.Series) -> pa.Array | None:
    """The cells that are text, without spaces and apostrophes, and with any minus sign plain and in front."""
    if column.dtype.kind in "iuf":
        return None
    if column.dtype == object:
        text = pa.array([cell if isinstance(cell, str) else "" for cell in column], pa.large_string())
    else:
        text = pc.fill_null(pa.array(column).cast(pa.large_string()), "")
    text = pc.utf8_trim_whitespace(text)
    if _any(text, r"[^0-9.,eE+-]|\d-$"):
        text = pc.replace_substring_regex(pc.utf8_normalize(text, "NFKC"), r"^\((\d.*)\)$|^(\d.*)-$", r"-\1\2")
        text = pc.replace_substring_regex(text, r"[\s\x{a0}\x{202f}\x{2009}'\x{2019}](\d{3})", r"\1")
        text = pc.replace_substring_regex(text, r"^[\x{2212}\x{2013}]", "-")
    return text


def _decimal_mark(path: Path, texts: Mapping[str, pa.Array], columns: Mapping[str, pd.Series], semicolons: bool) -> str:
    """Only a cell like 1,234 leaves it open. The file's other cells then decide, or else its delimiter."""
    if not semicolons and not any(pc.any(pc.match_substring(text, ",")).as_py() for text in texts.values()):
        return "."
    votes = dict.fromkeys(_OTHER, 0)
    doubtful: dict[str, tuple[str, int]] = {}
    for name, text in texts.items():
        for mark, other in _OTHER.items():
            unsure = np.asarray(pc.match_substring_regex(text, rf"^[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$"))
            sure = rf"^[+-]?([\d{other}]*[{mark}]\d*([eE][+-]?\d+)? ?%?|\d+([{other}]\d{{3}}){{2,}})$"
            votes[mark] += int((np.asarray(pc.match_substring_regex(text, sure)) & ~unsure).sum())
            if unsure.any():
                doubtful.setdefault(mark, (name, int(unsure.argmax())))
    if any(votes.values()) or not doubtful:
        return max(votes, key=votes.__getitem__)
    if len(doubtful) == 1 and semicolons and "," in doubtful:
        return ","
    if "," not in doubtful and not any(_any(text, r"^[+-]?[1-9]\d{0,2}$") for text in texts.values()):
        return "."  # every value has three decimals
    name, k = next(iter(doubtful.values()))
    raise InputError(
        f"{path}, row {columns[name].index[k]}, column {name!r}: {columns[name].iloc[k]} may have three decimals, "
        'or thousands. Set profiles.decimal to "." or ",".'
    )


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
