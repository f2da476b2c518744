"""Taking over a net that a program hands in."""

import copy

import pandapower as pp

from flexloop._errors import InputError
from flexloop.grid.limits import fill_limits
from flexloop.grid.tables import Net
from flexloop.grid.units import Q_PER_RATED, fill_flexibility


def prepared(net: Net, q_per_rated: float = Q_PER_RATED) -> Net:
    """A copy of the net with default limits and flexibility wherever it gives none."""
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"Expected a pandapower net, not {type(net).__name__}.")
    net = copy.deepcopy(net)
    fill_limits(net)
    fill_flexibility(net, q_per_rated)
    return net
