"""A run folder's own profiles, as the input of another run."""

import pyarrow as pa
import pyarrow.parquet as pq

from flexloop.errors import InputError
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net
from flexloop.inputs.serialisation import read_profiles
from flexloop.inputs.series.settings import ProfileSettings
from flexloop.wording import some


def stored_profiles(settings: ProfileSettings, net: Net | None) -> Profiles | None:
    """None if the files are of another kind."""
    try:
        stored = [path for path in settings.files if b"targets" in (pq.read_schema(path).metadata or {})]
    except (OSError, pa.ArrowException):
        return None
    if not stored:
        return None
    if settings.files[1:] or settings != ProfileSettings(file=settings.file):
        raise InputError(f"profiles: {stored[0]} is a run's own, and is whole as it is. Give no other file or key.")
    try:
        profiles = read_profiles(stored[0])
        parts = [(name, *name.split(".")[:2]) for name in profiles.targets]
        missing = [name for name, table, index in parts if net is not None and int(index) not in net[table].index]
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
        raise InputError(f"profiles.file: {stored[0]} is damaged ({error}).") from error
    if missing:
        raise InputError(f"profiles.file: {stored[0]} sets {some(missing)}, which this grid lacks. Use its run's grid.")
    return profiles
