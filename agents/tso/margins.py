"""How far inside its limits the controller plans.

Margins count in tolerances. They are indexed by case (as the grid is, or after an outage), by side (floor or ceiling)
and by monitored quantity.
"""

import copy
from dataclasses import replace

import numpy as np

from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.model import Situation
from flexloop.arrays import Floats
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network

SIGMAS = 3.0  # what noise is taken to reach
_FREE = 0.7  # tolerances that noise may take a quantity beyond its limit


def fixed_margins(network: Network, settings: ControllerSettings) -> Floats:
    margins = np.full((2, 2, len(network.monitored.floor)), settings.margin_percent / LOADING_TOLERANCE_PERCENT)
    margins[..., : len(network.monitored.nodes)] = settings.margin_pu / VOLTAGE_TOLERANCE_PU
    return margins


def noise_margins(situation: Situation) -> Floats | float:
    """No meter shows how wrong a model is about an outage, so that takes a wider margin."""
    if not ((estimate := situation.estimate) and (flow := situation.flow)):
        return 0.0
    deviation = np.array([estimate.deviation] * 2)
    if estimate.error_per_move and (screening := situation.problem.screen(flow)) and screening.flows:
        quantities, worst = np.arange(deviation.shape[1]), screening.excess.argmax(axis=0)
        deviation[1] = estimate.deviation_at(quantities, screening.magnitude[worst, quantities] - estimate.bias)
    return np.maximum(SIGMAS * deviation[:, None] - _FREE, 0)


def tightened(situation: Situation, margins: Floats) -> Situation:
    """With these margins in place of those that it has."""
    if not (change := margins - situation.margins).any():
        return situation
    problem, ((floor, ceiling), (floor_after, ceiling_after)) = situation.problem, change
    if outages := copy.copy(problem.outages):
        # A problem moves both limits after outages along with its own ceiling.
        outages.floor, outages.ceiling = (
            outages.floor + ceiling + floor_after,
            outages.ceiling + ceiling - ceiling_after,
        )
    limits = {"floor": problem.floor + floor, "ceiling": problem.ceiling - ceiling}
    return replace(situation, problem=replace(problem, **limits, outages=outages, _screened=[]), margins=margins)
