"""What more room at its own limits would save an MV grid."""

from collections.abc import Sequence

import numpy as np

from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.sensitivities import magnitudes
from flexloop.grid.shadow_prices import UNPRICED, Parties, Row, ShadowPrice, limit_rows
from flexloop.regions.mv_solver import ACCURACY_MVA, MvSolver

_NEAR = 2.0  # tolerances; a notch of a loading


def own_limit_rows(solver: MvSolver, vm_pu: float, names: Sequence[str]) -> list[Row]:
    """For the run's table `limits`, at this terminal voltage and without an order. `names` are those of all units."""
    point, places, prices = solver.own_optimum(vm_pu)
    if not (len(places) and point.solved and (unit_prices := solver.all_prices)):
        return []
    network, own, injection = solver.grid.network, solver.capability, solver.injection(point.x)
    total, voltage = network.fixed_injection + network.gather(network.unit_node, injection), solver.voltages(point)
    flow = PowerFlow(network, voltage).starting_at(voltage).unsolved(total)
    of_node, nodes = np.zeros(network.size, np.int64), network.monitored.nodes
    of_node[nodes] = np.arange(len(nodes))
    quantity = np.append(of_node[solver.grid.topology.order], np.arange(len(nodes), len(network.monitored.floor)))
    units = np.flatnonzero((own.high != own.low) & (network.unit_node >= 0))
    is_moved = np.abs((injection - own.baseline).real[units]) > ACCURACY_MVA
    parties = Parties(
        [names[k] for k in units.tolist()],
        network.unit_node[units],
        unit_prices.rise[units],
        unit_prices.fall[units],
        is_moved,
    )
    magnitude, floor, ceiling = magnitudes(flow), network.monitored.floor, network.monitored.ceiling
    bound = np.where(2 * magnitude > floor + ceiling, ceiling, -floor)
    price = np.bincount(quantity[places], prices, len(bound))
    near = np.flatnonzero((bound - np.sign(bound) * magnitude < _NEAR) | (price > 0)).tolist()
    rows = limit_rows((ShadowPrice(flow, k, bound[k], price[k]) for k in near), parties)
    return rows if point.feasible else [row | UNPRICED for row in rows]
