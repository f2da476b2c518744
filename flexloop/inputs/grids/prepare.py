"""The steps that every net goes through, whatever its source."""

import logging
import math

import pandapower as pp

from flexloop.errors import InputError
from flexloop.grid.limits import fill_limits
from flexloop.grid.tables import Net, copied
from flexloop.grid.units import Q_PER_RATED, fill_flexibility, settle_controllable
from flexloop.inputs.grids.converted import solve_as_given
from flexloop.inputs.grids.curves import take_over_curves
from flexloop.inputs.grids.dc_lines import replace_dc_lines
from flexloop.inputs.grids.no_limit import lift_huge_limits
from flexloop.inputs.grids.options import apply_options
from flexloop.inputs.grids.remarks import take_remarks
from flexloop.inputs.grids.switch_ratings import derate_by_switches
from flexloop.inputs.grids.validation import faults, tidy


def take_over(net: Net, source: str = "") -> list[str]:
    """Checks a net and puts it into the form that flexloop works on. Returns the notes on it, its reader's too."""
    notes = take_remarks(net) + replace_dc_lines(net)
    lift_huge_limits(net)
    if problems := faults(net):
        raise InputError(*(source + problem for problem in problems))
    tidy(net)
    apply_options(net)
    notes += take_over_curves(net)
    notes += solve_as_given(net)
    settle_controllable(net)  # source by source, as each has its own habits
    return notes


def prepared(net: Net, q_per_rated: float = Q_PER_RATED) -> Net:
    """A checked copy of a net that a program hands in, with default limits and flexibility wherever it gives none."""
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"Expected a pandapower net, not {type(net).__name__}.")
    if not 0 <= q_per_rated < math.inf:
        raise InputError(f"q_per_rated must be 0 or more, not {q_per_rated}.")
    for note in take_over(net := copied(net)):
        logging.getLogger("flexloop").warning(note)
    derate_by_switches(net)
    fill_limits(net)
    fill_flexibility(net, q_per_rated)
    return net
