"""Opening users' files: their size, and their text in whatever encoding it was saved."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from flexloop.errors import InputError
from flexloop.settings import suggestion

# UTF-32's marks come first, as one of them begins like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp850", "mac_roman", "cp932", "cp936")
_HEAD_BYTES = 1 << 20


def require_file(path: Path, max_mb: int) -> None:
    try:
        size = path.stat().st_size if path.is_file() else None
        others = [file.name for file in path.parent.iterdir()] if size is None and path.parent.is_dir() else []
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    if size is None:
        raise InputError(f"{path}: there is no such file.{suggestion(path.name, others)}")
    if not size:
        raise InputError(f"{path} is empty.")
    if size > max_mb * 10**6:
        raise InputError(f"{path} has {size / 10**6:,.0f} MB, and the limit for such a file is {max_mb:,} MB.")


def read_text(path: Path, expected: Iterable[str] = ()) -> str:
    """The file's text with "\\n" for line ends. A code page is not marked, so the `expected` words decide on it."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    try:
        text = data.decode(_unicode_form(data))
    except UnicodeDecodeError:
        text = _legacy(data, {folded(word) for word in expected if not word.isascii()})
    if "\0" in text.rstrip("\0"):
        raise InputError(f"{path} is not a text file.")
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def folded(text: str) -> str:
    """A name without what people do not tell apart: letter case, and the kind and amount of space."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").casefold().split())


def _legacy(data: bytes, words: set[str]) -> str:
    """In a code page; or in UTF-8, with stray bytes from an editor that did not know it."""
    head = data[:_HEAD_BYTES]
    heads = {page: folded(head.decode(page, "replace")) for page in _CODE_PAGES}
    found = {page: sum(word in text for word in words) for page, text in heads.items()}
    if not any(found.values()) and not head.decode("utf-8", "ignore").isascii():
        text = data.decode("utf-8", "surrogateescape")
        return re.sub("[\udc80-\udcff]", lambda stray: bytes([ord(stray[0]) & 255]).decode("cp1252", "replace"), text)
    return data.decode(max(found, key=found.__getitem__), "replace")


def _unicode_form(data: bytes) -> str:
    for mark, form in _MARKS.items():
        if data.startswith(mark):
            return form
    even, odd = data[0:400:2], data[1:400:2]
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else "utf-8"
