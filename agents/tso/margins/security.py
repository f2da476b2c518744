"""The security margins of every plan. They count in tolerances, and broadcast to the `Limits`."""

import numpy as np

from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.estimation.kalman import SIGMAS
from flexloop.agents.tso.estimation.model import StateEstimate
from flexloop.arrays import Floats
from flexloop.dispatch.limits import GOOD_ENOUGH
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network


def fixed_margin(network: Network, settings: ControllerSettings) -> Floats:
    margin = np.full(len(network.monitored.floor), settings.margin_percent / LOADING_TOLERANCE_PERCENT)
    margin[: len(network.monitored.nodes)] = settings.margin_pu / VOLTAGE_TOLERANCE_PU
    margin[network.monitored.own :] = 0  # a DSO sees to its own limits
    return margin


def error_margin(state: StateEstimate) -> Floats:
    """For a wrong model and for noise. They may use what a plan leaves of the tolerance."""
    return np.asarray(np.maximum(SIGMAS * state.by_case[1] - (1 - GOOD_ENOUGH), 0))
