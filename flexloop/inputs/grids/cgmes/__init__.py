"""CGMES models of version 2.4.15 or 3.0, as pandapower nets.

pandapower's own converter drops or misreads too much of a model to be mended afterwards. Its indices are kept.
"""

from pathlib import Path

from flexloop.errors import InputError
from flexloop.grid.tables import Net
from flexloop.inputs.grids.cgmes.branches import add_branches
from flexloop.inputs.grids.cgmes.buses import add_buses
from flexloop.inputs.grids.cgmes.demand import add_demand
from flexloop.inputs.grids.cgmes.draft import Draft
from flexloop.inputs.grids.cgmes.leftovers import leftovers
from flexloop.inputs.grids.cgmes.limits import add_voltage_limits
from flexloop.inputs.grids.cgmes.model import Model
from flexloop.inputs.grids.cgmes.slacks import choose_slacks, settle_setpoints, take_up_mismatches
from flexloop.inputs.grids.cgmes.sources import Sources
from flexloop.inputs.grids.cgmes.transformers import add_transformers
from flexloop.inputs.grids.converted import admit_own_power, mark_solved, try_q_limits
from flexloop.inputs.grids.remarks import remark


def read_cgmes(path: Path) -> Net:
    draft = Draft()
    try:
        model = Model(path)
        add_buses(model, draft)
        add_voltage_limits(model, draft)
        add_demand(model, draft)
        add_transformers(model, draft)
        add_branches(model, draft)
        Sources(model, draft).add_all()
        settle_setpoints(draft)
        choose_slacks(draft)
        take_up_mismatches(model, draft)
        net = draft.net()
        remark(net, *leftovers(model))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    admit_own_power(net.sgen)
    admit_own_power(net.storage)
    mark_solved(net)
    try_q_limits(net)
    return net
