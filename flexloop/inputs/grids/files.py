"""Reading a grid from a user's file, or from pandapower's collection."""

import inspect
import json
import random
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.tables import Net
from flexloop.inputs.grids.cgmes import read_cgmes
from flexloop.inputs.grids.matpower import read_matpower
from flexloop.inputs.grids.psse import read_psse
from flexloop.inputs.grids.quiet import quiet
from flexloop.inputs.grids.ucte import read_ucte
from flexloop.inputs.grids.workbooks import read_workbook
from flexloop.inputs.serialisation import parse_net
from flexloop.inputs.text import read_text, require_file
from flexloop.settings import suggestion

MAX_GRID_MB = 500
MAX_UNPACKED_MB = 1000
_UNREAD = {
    ".p .pkl .pickle": "Pickles are not read, as they can run code: save the net with pandapower.to_json.",
    ".xls .xlsb .xlsm .ods": "Save the workbook as .xlsx.",
    ".db .sqlite": "Load it with pandapower.from_sqlite, and save it with pandapower.to_json.",
    ".xml .rdf": "For CGMES, give the zip archive or the folder that holds all of the model's files.",
    ".sav": "Write the case out from PSS/E as .raw.",
    ".pfd .dgs .dz": "Export it from PowerFactory as CGMES, or with pandapower.converter.powerfactory.",
    ".sin .mdb .nepprj": "Export it as CGMES.",
    ".dss": "Convert it with pandapower.converter.opendss, and save it with pandapower.to_json.",
    ".xiidm .iidm .jiidm .biidm": "Load it with pypowsybl, and save it in the format MATPOWER or CGMES.",
    ".aux .pwb .epc .cdf": 'Convert it with powerio.emit(powerio.parse(FILE), "psse", "case.raw").',
    ".nc .h5": "Write it with PyPSA's export_to_csv_folder, and convert that to MATPOWER with powerio.",
    ".csv": "For SimBench's CSV files, use simbench.csv2pp and pandapower.to_json.",
}
_ANY_OTHER = "Export the grid in one of these, or convert it with pandapower.converter and pandapower.to_json."


def read_grid(path: Path) -> Net:
    """A folder is taken for a CGMES model's."""
    reader = read_cgmes if path.is_dir() else _reader(path)
    try:
        with quiet():
            net = reader(path)
    except InputError:
        raise
    except Exception as error:  # pandapower raises all sorts
        raise InputError(f"{path} cannot be read as a grid ({type(error).__name__}: {str(error)[:300]}).") from error
    if not isinstance(net, pp.pandapowerNet) or not isinstance(net.bus, pd.DataFrame) or net.bus.empty:
        raise InputError(f"{path} holds no pandapower net with buses. Write it with pandapower.to_json or to_excel.")
    return net


def _reader(path: Path) -> Callable[[Path], Net]:
    readers = {".json": _read_json, ".xlsx": _read_excel, ".m": read_matpower, ".mat": read_matpower}
    readers |= {".zip": read_cgmes, ".uct": read_ucte, ".ucte": read_ucte, ".raw": read_psse, ".rawx": read_psse}
    require_file(path, MAX_GRID_MB)
    if (suffix := path.suffix.lower()) not in readers:
        way = next((way for suffixes, way in _UNREAD.items() if suffix in suffixes.split()), _ANY_OTHER)
        raise InputError(
            f"{path}: a grid file must be pandapower's (.json, .xlsx), MATPOWER (.m, .mat), CGMES (.zip), "
            f"UCTE (.uct) or PSS/E (.raw, .rawx). {way}"
        )
    return readers[suffix]


def built_in_grid(name: str, arguments: Mapping[str, Any]) -> Net:
    """One of `pandapower.networks`, with the arguments that its function names."""
    functions = _network_functions()
    function = functions.get(name) or functions.get(f"create_{name}")
    if function is None:
        raise InputError(f"pandapower has no network {name!r}.{suggestion(name, functions)}")
    # What a function does not name, it would hand on to pandapower's file reader.
    known = [key for key, one in inspect.signature(function).parameters.items() if one.kind != one.VAR_KEYWORD]
    if unknown := [key for key in arguments if key not in known]:
        raise InputError(f"{name} has no argument {unknown[0]!r}; it takes {', '.join(known) or 'none'}.")
    state = random.getstate()
    random.seed(0)  # the Kerber grids draw their cables at random, and a run must be repeatable
    try:
        with quiet():
            net = function(**arguments)
    except Exception as error:  # pandapower raises all sorts
        raise InputError(f"pandapower cannot build {name} with {dict(arguments)}: {error}") from error
    finally:
        random.setstate(state)
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"{name} gives several nets with {dict(arguments)}, and one is needed.")
    return net


def require_small_workbook(path: Path) -> None:
    """A workbook is a zip archive, whose size on disk says little."""
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not an Excel workbook. Save it as .xlsx, without a password.")
    with zipfile.ZipFile(path) as archive:
        size_mb = sum(member.file_size for member in archive.infolist()) / 10**6
    if size_mb > MAX_UNPACKED_MB:
        raise InputError(f"{path} unpacks to {size_mb:,.0f} MB, and the limit is {MAX_UNPACKED_MB:,} MB.")


def _network_functions() -> dict[str, Callable[..., Net]]:
    import pandapower.networks

    return {
        name: function
        for name, function in inspect.getmembers(pandapower.networks, inspect.isfunction)
        if function.__module__.startswith("pandapower.networks.") and not name.startswith("_")
        if all(
            one.default is not one.empty or one.kind == one.VAR_KEYWORD
            for one in inspect.signature(function).parameters.values()
        )
    }


def _read_json(path: Path) -> Net:
    try:
        # Unknown objects are users' own controllers, which are not run anyway.
        net = parse_net(read_text(path), ignore_unknown_objects=True)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not valid JSON ({error.msg}).") from error
    return pp.convert_format(net, drop_invalid_geodata=True) if isinstance(net, pp.pandapowerNet) else None


def _read_excel(path: Path) -> Net:
    require_small_workbook(path)
    return read_workbook(path)
