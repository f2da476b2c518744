"""The HV grid's equations in one switching state, with the DSOs' voltage-dependent draws."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats
from flexloop.grid.circuits import Circuit
from flexloop.grid.local_control import Followers
from flexloop.grid.network import Network
from flexloop.grid.powerflow import Flow
from flexloop.grid.split import Terminals, with_one
from flexloop.grid.tables import BRANCH_BUSES, RATED_BRANCHES, Net
from flexloop.grid.topology import Topologies
from flexloop.grid.units import BOUNDS, Units
from flexloop.physical.curves import Curves, Junctions, PortStates


@dataclass(frozen=True)
class HvState:
    """NaN marks what has no supply."""

    vm_pu: Floats
    loading_percent: Floats
    terminal_vm_pu: Floats
    draw: Complexes
    infeeds: Mapping[str, tuple[Complexes, Complexes]] = field(default_factory=dict)  # voltages, or 0, and draws

    @property
    def ports(self) -> PortStates:
        return PortStates(self.terminal_vm_pu, self.draw, self.infeeds)


class HvModel:
    """It has no memory, so a state can be worked on after the grid has moved on."""

    def __init__(
        self,
        net: Net,
        terminals: Terminals,
        topologies: Topologies,
        switched: Mapping[str, float],
        circuits: Mapping[str, Circuit],
    ) -> None:
        self._given, self.circuits, self.topology = (
            (net, terminals, topologies),
            circuits,
            topologies.of(switched, circuits),
        )
        self.network = network = self.topology.network
        self.terminal = net.bus.index.get_indexer(list(with_one(terminals).values()))
        self.nodes = network.bus_node[self.terminal]
        self._junctions = Junctions(self.nodes, self.topology.nodes)
        self._q_range, self._dead = _enforced_q_range(net), _dead_branches(net, network)

    def under(self, switched: Mapping[str, float], circuits: Mapping[str, Circuit]) -> "HvModel":
        same = switched == self.topology.switched and circuits == self.circuits
        return self if same else HvModel(*self._given, switched, circuits)

    def solve(
        self,
        setting: Floats,
        injection: Complexes,
        curves: Curves,
        start: Complexes | None,
        followers: Followers | None = None,
    ) -> Flow | None:
        """`injection` is that of the units. The parabolas are part of the equations."""
        if self._q_range is not None:
            injection = injection.real + 1j * np.clip(injection.imag, *self._q_range)
        total = self.network.gather(self.network.unit_node, injection) + self.network.fixed_injection
        for name, nodes in self.topology.nodes.items():
            total += self.network.gather(nodes, curves.injections[name])
        start = start if start is not None and len(start) == len(total) else None
        return self.topology.power_flow(setting).solve(total, start, self.by_node(curves), followers)

    def by_node(self, curves: Curves) -> Complexes:
        """What the DSOs inject: a row for each power of V."""
        return curves.by_node(self._junctions, self.network.size)

    def state(self, flow: Flow, curves: Curves) -> HvState:
        vm_pu, loading = flow.network.bus_vm_pu(flow.voltage), flow.network.loading_percent(flow.voltage)
        loading[self._dead] = np.nan
        return HvState(vm_pu, loading, *curves.states(self._junctions, flow.voltage))


def _enforced_q_range(net: Net) -> Floats | None:
    """The least and the most Q that each unit injects. pandapower enforces the sgens' bounds along with the gens'."""
    if not net.user_pf_options.get("enforce_q_lims"):
        return None
    units = Units.of(net)
    bounds = units.bounds[:, [BOUNDS.index("min_q_mvar"), BOUNDS.index("max_q_mvar")]]
    return np.where(np.isfinite(bounds) & units.is_sgen[:, None], bounds, [-np.inf, np.inf]).T


def _dead_branches(net: Net, network: Network) -> Bools:
    """Those that carry no current and end at a bus without supply. As in pandapower, they have no loading."""
    unsupplied = network.buses[network.bus_node < 0]
    ends = [
        np.isin([net[t][end].to_numpy() for end in BRANCH_BUSES[t]], unsupplied).any(axis=0) for t in RATED_BRANCHES
    ]
    dead = np.concatenate(ends)
    dead[network.end_branch] = False
    return np.asarray(dead)
