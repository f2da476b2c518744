"""The scenario's grid: its sources checked and joined, and its limits filled in."""

from collections.abc import Iterator

from flexloop.errors import InputError
from flexloop.grid.limits import fill_limits
from flexloop.grid.profiles import Profiles
from flexloop.grid.split import IS_MV
from flexloop.grid.tables import Net
from flexloop.inputs.grids.attach import Attachment, attach, attachment, index_stride
from flexloop.inputs.grids.changes import change_elements
from flexloop.inputs.grids.files import built_in_grid, read_grid
from flexloop.inputs.grids.idle_keys import refuse_idle_keys
from flexloop.inputs.grids.level_limits import set_limits
from flexloop.inputs.grids.mv_gens import make_gens_flexible
from flexloop.inputs.grids.options import reconcile
from flexloop.inputs.grids.prepare import take_over
from flexloop.inputs.grids.remarks import remarks
from flexloop.inputs.grids.settings import GridSettings, LevelLimits, NetSource, TransformerSettings
from flexloop.inputs.grids.simbench_grids import load_simbench
from flexloop.inputs.grids.switch_ratings import derate_by_switches
from flexloop.inputs.grids.validation import faults, tidy
from flexloop.inputs.names import Names
from flexloop.inputs.problems import Problems
from flexloop.inputs.text import folded
from flexloop.wording import WARNING, some


def load_grid(grid: GridSettings) -> tuple[Net, Profiles | None, list[str]]:
    """The whole net, the profiles that came with it, and notes."""
    problems, profiles, notes = Problems(), None, list[str]()
    with problems.collect():
        if grid.simbench is None:
            net, notes = _load(grid, "grid")
        else:
            net, profiles = load_simbench(grid.simbench)
            notes = take_over(net, f"{grid.simbench}: ")
    loaded: dict[str, Net] = {}
    for k, entry in enumerate(grid.mv):
        if (source := _source(entry)) not in loaded:
            loaded[source] = None
            with problems.collect():
                loaded[source], own = _load(entry, f"grid.mv[{k}]")
                notes += [
                    f"{note} (grid.mv[{k}])" if note.startswith(WARNING) else f"grid.mv[{k}]: {note}" for note in own
                ]
    problems.stop()
    if grid.mv:
        attachments = _attachments(grid, net, [loaded[_source(entry)] for entry in grid.mv])
        notes += [note for one in attachments for note in one.notes]
        notes += [*reconcile(net, {one.name: one.net for one in attachments}), *_lower_boundary(net, grid, attachments)]
        stride = index_stride([net, *(one.net for one in attachments)])
        net = attach(net, attachments, stride)
        offsets = some(f"{k * stride} in {one.name}" for k, one in enumerate(attachments, 1))
        notes.append(f"In the whole grid, an attached element's index is its own plus {offsets}.")
        if found := faults(net):
            raise InputError(*(f"grid.mv, once attached: {problem}" for problem in found))
        tidy(net)
    change_elements(net, grid.change)
    refuse_idle_keys(net, grid)
    if grid.mv_gens == "flexible":
        notes += make_gens_flexible(net, grid.boundaries_kv, several_infeeds=grid.several_infeeds == "flexible")
    notes += derate_by_switches(net)
    set_limits(net, grid)
    change_elements(net, grid.change, only=LevelLimits.model_fields)  # an element's limit goes before its level's
    notes += [*remarks(net), *fill_limits(net)]
    if crossed := list(_crossed_limits(net)):
        raise InputError(*crossed)
    return net, profiles, notes


def _source(source: NetSource) -> str:
    return source.model_dump_json(include=set(NetSource.model_fields))


def _load(source: NetSource, key: str) -> tuple[Net, list[str]]:
    try:
        net = read_grid(source.file) if source.file else built_in_grid(str(source.pandapower), source.arguments)
    except InputError as error:
        raise InputError(
            *(f"{key}.{'file' if source.file else 'pandapower'}: {one}" for one in error.problems)
        ) from None
    return net, take_over(net, f"{source.file or source.pandapower}: ")


def _attachments(grid: GridSettings, hv: Net, nets: list[Net]) -> list[Attachment]:
    problems, names, taken, attachments = Problems(), Names(hv), set(), []
    for k, (entry, mv) in enumerate(zip(grid.mv, nets, strict=True)):
        with problems.collect(f"grid.mv[{k}]: "):
            if folded(name := entry.name or f"mv{k + 1}") in taken:
                raise InputError(f"the name {name!r} is given twice.")
            taken.add(folded(name))
            labels = entry.bus if isinstance(entry.bus, list) else [entry.bus]
            buses = [names.index("bus", str(label), name_first=isinstance(label, str)) for label in labels]
            low = [bus for bus in buses if hv.bus.vn_kv[bus] < grid.boundaries_kv[-1]]
            if low and not isinstance(entry.transformer, TransformerSettings):
                raise InputError(f"bus {low[0]} has {hv.bus.vn_kv[low[0]]:g} kV, which is below grid.boundary_kv.")
            attachments.append(attachment(hv, mv, name, buses, entry.transformer))
    problems.stop()
    return attachments


def _lower_boundary(hv: Net, grid: GridSettings, attachments: list[Attachment]) -> Iterator[str]:
    """A level that feeds a DSO is the TSO's. Textbook grids have such levels at any voltage."""
    lowest = min(hv.bus.vn_kv[bus] for one in attachments for bus in one.terminals.values())
    if lowest < grid.boundaries_kv[-1]:
        hv.bus[IS_MV] = 1.0 * (hv.bus.vn_kv < lowest)
        yield f"An MV grid is attached at {lowest:g} kV, so the HV net's buses are the TSO's down to that voltage."


def _crossed_limits(net: Net) -> Iterator[str]:
    crossed = net.bus[net.bus.min_vm_pu > net.bus.max_vm_pu]
    for (low, high), buses in crossed.groupby(["min_vm_pu", "max_vm_pu"]):
        yield f"bus {some(buses.index)}: min_vm_pu {low:g} is above max_vm_pu {high:g}. Set both under grid.limits."
