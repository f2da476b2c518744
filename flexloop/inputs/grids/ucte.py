"""UCTE-DEF files, as pandapower nets.

pandapower's own converter misreads phase shifters, charging and ratings. Its indices and names are kept.
"""

from pathlib import Path

from flexloop.errors import InputError
from flexloop.grid.tables import Net
from flexloop.inputs.grids.converted import admit_own_power, try_q_limits
from flexloop.inputs.grids.draft import NetDraft
from flexloop.inputs.grids.ucte_branches import add_lines, add_transformers
from flexloop.inputs.grids.ucte_nodes import add_buses, add_generators, add_loads
from flexloop.inputs.grids.ucte_records import read_blocks
from flexloop.inputs.text import read_text


def read_ucte(path: Path) -> Net:
    """Buses are indexed from 0 in the file's order, and named by their node codes."""
    text, draft = read_text(path), NetDraft()
    try:
        blocks = read_blocks(text)
        bus_of = add_buses(draft, blocks["N"])
        add_lines(draft, blocks["L"], bus_of)
        add_transformers(draft, blocks["T"], blocks["R"], bus_of)
        add_loads(draft, blocks["N"])
        add_generators(draft, blocks["N"])
    except InputError as error:
        raise InputError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None
    if blocks["TT"]:
        draft.note("##TT", "this block is not used, so the transformers' impedances do not depend on their taps.")
    net = draft.net()
    admit_own_power(net.sgen)
    try_q_limits(net)
    return net
