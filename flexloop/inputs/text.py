"""Opening users' files: their size, and their text."""

import re
import unicodedata
from pathlib import Path

import chardet

from flexloop.errors import InputError
from flexloop.settings import suggestion

# A table of numbers has too few letters to tell code pages apart. With more of them, Western names are often misread.
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")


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


def read_text(path: Path) -> str:
    """The file's text, with "\\n" for line ends."""
    return decoded(path)[0]


def decoded(path: Path) -> tuple[str, str]:
    """The file's text, and the name of the encoding that it was taken to be in."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    encoding = chardet.detect(data, max_bytes=len(data) + 1, include_encodings=_ENCODINGS)["encoding"]
    text = data.decode(encoding, "replace").rstrip("\0\x1a") if encoding else ""
    if not encoding or "\0" in text:
        raise InputError(f"{path} is not a text file.")
    return re.sub(r"\r\r?\n|\r", "\n", text.lstrip("\ufeff")), encoding


def folded(text: str) -> str:
    """A name without what people do not tell apart: letter case, and the kind and amount of space."""
    return " ".join(unicodedata.normalize("NFKC", text).replace("\u200b", "").casefold().split())
