"""Taking over a net that a program hands in."""

import math

import pandapower as pp

from flexloop.errors import InputError
from flexloop.grid.limits import fill_limits
from flexloop.grid.tables import Net, copied
from flexloop.grid.units import Q_PER_RATED, fill_flexibility
from flexloop.inputs.grids.options import apply_options
from flexloop.inputs.grids.switch_ratings import derate_by_switches
from flexloop.inputs.grids.validation import faults, tidy


def prepared(net: Net, q_per_rated: float = Q_PER_RATED) -> Net:
    """A checked copy of the net, with default limits and flexibility wherever it gives none."""
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"Expected a pandapower net, not {type(net).__name__}.")
    if not 0 <= q_per_rated < math.inf:
        raise InputError(f"q_per_rated must be 0 or more, not {q_per_rated}.")
    if problems := faults(net):
        raise InputError(*problems)
    net = copied(net)
    tidy(net)
    apply_options(net)
    derate_by_switches(net)
    fill_limits(net)
    fill_flexibility(net, q_per_rated)
    return net
