"""A DSO's wrong model, put right by what it measures in its grid."""

from dataclasses import replace

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.network import Network
from flexloop.grid.taps import Taps
from flexloop.regions.circuit import Factorised
from flexloop.regions.mv_grid import MvGrid

_NEAR, _SETTLED = 0.5, 0.05  # tolerances


class CorrectedMvGrid(MvGrid):
    """Each of its limits is shifted by what the meters last showed beyond the model."""

    _bias: Floats | None = None  # in the kernel's order

    def forget(self) -> None:
        self._bias = None

    def correct(self, grid: Factorised, expected: Complexes, measured: Floats) -> bool:
        """`expected` has the voltages that `grid` gave. Says whether a limit that matters has moved."""
        magnitude = metered(grid.network, expected)
        order = np.append(grid.topology.order, np.arange(grid.network.size, len(magnitude)))
        before, self._bias = 0.0 if self._bias is None else self._bias, (measured - magnitude)[order]
        believed = np.array([magnitude[order] + before, measured[order]])
        near = (np.maximum(believed - grid.topology.ceiling, grid.topology.floor - believed) > -_NEAR).any(axis=0)
        return bool((np.abs(self._bias - before)[near] > _SETTLED).any())

    def _factorised(self, taps: Taps) -> Factorised:
        grid = super()._factorised(taps)
        if self._bias is None:
            return grid
        floor, ceiling = grid.topology.floor - self._bias, grid.topology.ceiling - self._bias
        return replace(grid, monitored=grid.monitored._replace(floor=floor, ceiling=ceiling))


def metered(network: Network, voltage: Complexes) -> Floats:
    """Every node's voltage, and then the loading at every branch end, in tolerances."""
    loading_percent = network.end_loading_percent(voltage)
    return np.append(np.abs(voltage) / VOLTAGE_TOLERANCE_PU, loading_percent / LOADING_TOLERANCE_PERCENT)
