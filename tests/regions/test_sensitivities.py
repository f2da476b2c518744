"""The kernel's gradients, which it puts together from feeders and busbars, against finite differences."""

import numba
import numpy as np
import pytest

from flexloop.grid.local_control import NOBODY
from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.units import Units
from flexloop.inputs.grids.prepare import prepared
from flexloop.regions.circuit import Factorised
from flexloop.regions.kernel.powerflow import State
from flexloop.regions.kernel.sensitivities import refine_in_feeders, refine_in_grid
from tests.support.mv_grids import GRIDS


@numba.njit
def _in_feeder(circuit, feeders, state, feeder, form, gradient):
    for _ in range(20):
        refine_in_feeders(feeders, circuit.inverse_diagonal, state, (feeder, feeder + 1), form, gradient, 1.0)


@numba.njit
def _in_grid(circuit, state, node, weight, gradient):
    for _ in range(20):
        refine_in_grid(circuit, state, node, weight, gradient)


def gradient_of(grid, state, form):
    """Of Re(form · v), with nodes in the kernel's order."""
    nodes, busbars = np.flatnonzero(form), range(*grid.feeders.first_node[-2:])
    gradient = np.zeros_like(form)
    _in_feeder(grid.circuit, grid.feeders, state, grid.feeders.feeder[nodes[0]], (nodes, form[nodes]), gradient)
    coupling, gradient[busbars] = gradient[busbars], 0
    for busbar, weight in zip(busbars, coupling, strict=True):
        _in_grid(grid.circuit, state, busbar, weight, through_busbar := np.zeros_like(form))
        gradient += through_busbar
    return gradient


@pytest.mark.parametrize(
    ("name", "busbars", "feeders"), [("radial", 1, 2), ("meshed", 1, 1), ("at the busbar", 0, 2), ("two busbars", 2, 4)]
)
def test_gradients_match_finite_differences(name, busbars, feeders):
    net = prepared(GRIDS[name]())
    network, units = Network.of(net), Units.of(net)
    grid, injection = Factorised.of(network), network.gather(network.unit_node, units.power * units.sign)
    assert (grid.topology.partition.busbars, len(grid.feeders.source)) == (busbars, feeders)
    change = np.random.default_rng(2).normal(size=(network.size, 2)) @ [1, 1j]
    voltage, up, down = (PowerFlow(network).solve(injection + h * change).voltage for h in (0, 0.002, -0.002))
    matrix, order = network.monitored.matrix.toarray(), grid.topology.order
    s, v = injection[order], voltage[order]
    state = State(
        s, v, (s / v).conj(), 1 / v.conj(), np.zeros_like(v), np.zeros(0), NOBODY.node, v[:0], np.zeros((2, 0), complex)
    )
    for row in matrix:
        form = row * np.exp(-1j * np.angle(row @ voltage))
        found = gradient_of(grid, state, form[order]) @ change[order].conj()
        assert found.real == pytest.approx((form @ (up - down)).real / 0.004, rel=1e-3, abs=0.01)
