"""File names in a scenario."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, ValidationInfo


def _from_scenario(path: Path, info: ValidationInfo) -> Path:
    if any(character < " " for character in str(path)):
        raise ValueError(f"in {str(path)!r} a backslash became a control character. Write paths with / instead")
    # A scenario from Windows should work anywhere.
    return Path((info.context or {}).get("folder", "."), Path(str(path).replace("\\", "/")).expanduser()).resolve()


InputFile = Annotated[Path, AfterValidator(_from_scenario)]
