"""Problems for the planners, without a run."""

from dataclasses import replace

import numpy as np

from flexloop.dispatch.limits import Limits
from flexloop.dispatch.problem import Problem
from flexloop.grid.controls import Controls
from flexloop.grid.topology import Topology


def problem_on(net, resources, background=(), security=None, **more):
    """The resources' `node` and the keys of `background` are buses. It starts at the baseline."""
    topology, background = Topology(net, {}, Controls(), security), dict(background)
    network = topology.network
    fixed = network.gather(network.bus_node[list(background)], np.array(list(background.values()), complex))
    resources = replace(resources, node=network.bus_node[resources.node])
    problem = Problem(topology, fixed, resources, Limits.of(topology), resources.baseline, None, **more)
    return problem.starting_at(resources.baseline)
