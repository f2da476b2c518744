"""Reading a grid from a user's file."""

from pathlib import Path

from flexloop._errors import InputError
from flexloop.grid.storage import read_net
from flexloop.grid.tables import Net


def read_grid(path: Path) -> Net:
    if not path.is_file():
        raise InputError(f"{path}: there is no such file.")
    if path.suffix.lower() != ".json":
        raise InputError(f"{path}: a grid file must be pandapower JSON. Pickles are not read, as they can run code.")
    try:
        net = read_net(path)
        net.bus.vn_kv  # noqa: B018 - other JSON loads without complaint
    except Exception as error:  # pandapower raises all sorts
        raise InputError(f"{path} is not a pandapower JSON file ({error}).") from error
    return net
