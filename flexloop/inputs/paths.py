"""File names in a scenario."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Discriminator, Field, Tag, ValidationInfo


def resolved(path: Path | str, folder: Path | str = ".") -> Path:
    """Takes backslashes too, as a scenario from Windows should work anywhere."""
    try:
        return Path(folder, Path(str(path).replace("\\", "/")).expanduser()).resolve()
    except (OSError, RuntimeError) as error:  # an unknown ~user, or links in a circle
        raise ValueError(f"{str(path)[:200]!r} leads to no file: {error}") from error


def _from_scenario(path: Path, info: ValidationInfo) -> Path:
    if any(character < " " for character in str(path)):
        raise ValueError(f"in {str(path)!r} a backslash became a control character. Write paths with / instead")
    return resolved(path, (info.context or {}).get("folder", "."))


InputFile = Annotated[Path, AfterValidator(_from_scenario)]
# Told apart beforehand, so that a fault in a list is not reported as the list being no path.
InputFiles = Annotated[
    Annotated[InputFile, Tag("one")] | Annotated[list[InputFile], Field(min_length=1), Tag("several")],
    Discriminator(lambda value: "several" if isinstance(value, list | tuple) else "one"),
]
