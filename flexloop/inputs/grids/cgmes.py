"""CGMES models of version 2.4.15 or 3.0, through pandapower's converter."""

import io
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.tables import BRANCH_BUSES, BUS_ELEMENTS, ELEMENTS, Net, flags, numbers
from flexloop.inputs.grids.converted import admit_own_power, mark_solved, store_voltages
from flexloop.inputs.grids.remarks import remark
from flexloop.wording import some

MAX_UNPACKED_MB = 2000
_DEEPEST_ZIP = 2  # exchanged models are archives of archives
_HEAD_BYTES = 20_000
_TOGETHER = "Put one model's EQ, SSH and TP files and its boundary set into one zip archive or one folder"


def read_cgmes(path: Path) -> Net:
    """From a zip archive or a folder. Either may hold further archives."""
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict

    parser = _parsed(path)
    off = _out_of_service(parser.cim.get("ssh", {}))
    _move_limits(parser.cim)
    parser.prepare_cim_net().set_cim_data_types()
    _require_one_state(path, parser.cim)
    net = from_cim_dict(parser, run_powerflow=False)
    reports = net.pop("report_container").get_logs()
    if errors := [" ".join(one.message.split())[:200] for one in reports if one.level.name == "ERROR"]:
        raise InputError(*(f"{path}: pandapower's converter reports: {error}" for error in errors[:5]))
    _require_buses(path, net)
    del net["CGMES"]
    _level_boundary_nodes(net)
    _switch_off(net, off)
    remark(net, *_choose_slack(net))
    # The taps' controllers are not run, but they hold the voltage to regulate to.
    _keep_tap_setpoints(net)
    net["controller"] = net.controller.iloc[:0]
    admit_own_power(net.sgen)
    remark(
        net, *(f"pandapower's converter: {one.message[:200]}" for one in reports[:99] if one.level.name == "WARNING")
    )
    solved = parser.cim["sv"]["SvVoltage"].drop_duplicates("TopologicalNode").set_index("TopologicalNode")
    at_bus = solved.reindex(net.bus.cim_topnode)
    vm_pu = numbers(at_bus, "v") / numbers(net.bus, "vn_kv")
    store_voltages(net, np.where(vm_pu > 0, vm_pu, np.nan), numbers(at_bus, "angle"))
    mark_solved(net)
    return net


def _parsed(path: Path) -> Any:
    from pandapower.converter.cim.cim_classes import CimParser

    with tempfile.TemporaryDirectory() as folder:
        files = []
        for k, document in enumerate(_Unpacker(path).documents()):
            if b"FullModel" in document[:_HEAD_BYTES]:
                files.append(Path(folder, f"{k}.xml"))
                files[-1].write_bytes(document)
        if not files:
            raise InputError(f"{path} holds no CGMES files. {_TOGETHER}.")
        # Told of version 3.0, the converter fails on lines. It reads such files as 2.4.15, but for `inService`.
        parser = CimParser(ignore_errors=True)  # or a profile that it does not know stops it
        parser.parse_files([str(file) for file in files])
    return parser


class _Unpacker:
    """The XML documents in a folder or an archive, in the order of their names, within the limit on their size."""

    def __init__(self, path: Path) -> None:
        self._path, self._left = path, MAX_UNPACKED_MB * 10**6

    def documents(self) -> Iterator[bytes]:
        for file in sorted(self._path.iterdir()) if self._path.is_dir() else [self._path]:
            if file.is_file() and self._wanted(file.name, file.stat().st_size):
                yield from self._within(file.name, file.read_bytes(), 0)

    def _within(self, name: str, content: bytes, depth: int) -> Iterator[bytes]:
        if name.lower().endswith(".xml"):
            yield content
        elif depth <= _DEEPEST_ZIP:
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                for member in sorted(archive.infolist(), key=lambda member: member.filename):
                    if self._wanted(member.filename, member.file_size):
                        yield from self._within(member.filename, archive.read(member), depth + 1)

    def _wanted(self, name: str, size: int) -> bool:
        """macOS adds a file that begins with "._" for each one that it packs."""
        if Path(name).name.startswith("._") or not name.lower().endswith((".xml", ".zip")):
            return False
        self._left -= size
        if self._left < 0:
            raise InputError(f"{self._path} unpacks to more than the limit of {MAX_UNPACKED_MB:,} MB.")
        return True


def _require_one_state(path: Path, cim: dict[str, dict[str, pd.DataFrame]]) -> None:
    """The converter would take missing powers as empty, and each of several hours' as one more element."""
    for profile in ("eq", "ssh"):
        if not len(cim[profile].get("FullModel", ())):
            raise InputError(f"{path} has no {profile.upper()} profile. {_TOGETHER}.")
        if any(cim[profile][kind].rdfId.duplicated().any() for kind in ("Terminal", "EnergyConsumer", "ConformLoad")):
            raise InputError(f"{path} holds the {profile.upper()} profile of a model more than once. Keep one of them.")


def _require_buses(path: Path, net: Net) -> None:
    columns = BRANCH_BUSES | dict.fromkeys(BUS_ELEMENTS, ("bus",))
    loose = [
        f"{table} {name!r}"
        for table, ends in columns.items()
        for name in net[table].name[net[table][list(ends)].isna().any(axis=1)]
    ]
    if loose:
        raise InputError(f"{path}: {some(loose)} end at nodes that the files lack. {_TOGETHER}.")


def _out_of_service(ssh: dict[str, pd.DataFrame]) -> set[str]:
    """From the parser's raw text, before it drops what version 2.4.15 does not know."""
    stated = (rows for rows in ssh.values() if "inService" in rows)
    return {name for rows in stated for name in rows.rdfId[rows.inService.isin(["false", "0"])]}


def _move_limits(cim: dict[str, dict[str, pd.DataFrame]]) -> None:
    """Version 3.0 has the limits in force in SSH, and 2.4.15 in EQ."""
    for kind in ("CurrentLimit", "VoltageLimit"):
        present, limits = cim.get("ssh", {}).pop(kind, None), cim.get("eq", {}).get(kind)
        if limits is not None and "normalValue" in limits:
            values = {} if present is None else dict(zip(present.rdfId, present.value, strict=True))
            limits["value"] = limits.rdfId.map(values).fillna(limits.normalValue)


def _switch_off(net: Net, off: set[str]) -> None:
    for table in (table for table in (*ELEMENTS, "dcline") if "origin_id" in net[table]):
        net[table].loc[net[table].origin_id.isin(off), "closed" if table == "switch" else "in_service"] = False


def _level_boundary_nodes(net: Net) -> None:
    """In version 3.0 they come without a base voltage, and so take that of their tie lines' other ends."""
    for rows in (net.line, net.impedance):
        for near, far in (("from_bus", "to_bus"), ("to_bus", "from_bus")):
            levels = rows[far].map(net.bus.vn_kv).groupby(rows[near]).max()
            net.bus["vn_kv"] = numbers(net.bus, "vn_kv", levels.reindex(net.bus.index).to_numpy(float))
    # A boundary set lists all borders' nodes, also those that this model does not reach.
    unreached = net.bus.vn_kv.isna() & (net.bus.origin_profile == "eq_bd")
    net.bus.loc[unreached, ["vn_kv", "in_service"]] = net.bus.vn_kv.max(), False


def _choose_slack(net: Net) -> Iterator[str]:
    """One country's model often leaves the slack to the merged model."""
    gens = net.gen[flags(net.gen, "in_service")]
    if len(gens) and not flags(gens, "slack").any() and not flags(net.ext_grid, "in_service").any():
        net.gen.loc[largest := gens.p_mw.idxmax(), "slack"] = True
        yield f"The model names no slack, so its largest generator is taken, gen {largest}."


def _keep_tap_setpoints(net: Net) -> None:
    for control in net.controller.object[net.controller.in_service.astype(bool)]:
        band = [getattr(control, name, np.nan) for name in ("vm_lower_pu", "vm_upper_pu")]
        setpoint = getattr(control, "vm_set_pu", None) or np.mean(band)
        if control.element == "trafo" and control.side == "lv" and 0.8 <= setpoint <= 1.2:
            net.trafo.loc[control.element_index, "tap_setpoint_pu"] = setpoint
