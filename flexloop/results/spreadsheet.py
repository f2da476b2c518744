"""Keeping names as text in a spreadsheet, which would otherwise run them as formulas or read them as numbers."""

import pyarrow as pa
import pyarrow.compute as pc

_MONTHS = "jan|feb|mar|mär|mrz|apr|may|mai|jun|jul|aug|sep|oct|okt|nov|dec|dez"
_MISREAD = rf"(?i)^(\PL|(true|false|wahr|falsch)\s*$|({_MONTHS})\pL*[\s./-]*\d[\d\s,./-]*$)"
# A spreadsheet that expects another separator than the comma starts a new cell there, even within quotes.
_HIDDEN_FORMULA = r"""([;\t\r\n])([\s"]*[=+\-@])"""


def as_text(names: pa.Array) -> pa.Array:
    """Puts an apostrophe before each name that does not start with a letter, or looks like a date or a truth value."""
    names = pc.replace_substring_regex(names, _HIDDEN_FORMULA, r"\1'\2")
    return pc.if_else(pc.match_substring_regex(names, _MISREAD), pc.binary_join_element_wise("'", names, ""), names)
