"""A grid with several ports, or with areas below it. Its whole circuit passes, and is solved with the grid above."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from flexloop.agents.equivalents import equivalent_of, in_state, phasors_of, with_dependent
from flexloop.agents.messages import Equivalent, Terminal
from flexloop.arrays import Bools, Complexes
from flexloop.grid.local_control import Followers
from flexloop.grid.powerflow import Flow
from flexloop.grid.split import Terminals, with_one, with_several
from flexloop.grid.taps import Taps
from flexloop.physical.coupling import Case, Coupling, State
from flexloop.physical.curves import Junctions, PortStates
from flexloop.physical.infeeds import at_infeeds
from flexloop.regions.meshed_grid import FedGrid, MeshedGrid


class _State(State):
    def __init__(self, fed: FedGrid, case: Case, below: Terminals) -> None:
        self.network, self._curves = fed.network, case.below
        self.fed, self.injection, self.dependent = fed, case.injection, None
        self._is_free = case.is_free
        one = [fed.nodes_of(name, [bus]).item() for name, bus in with_one(below).items()]
        circuits = {name: fed.nodes_of(name, buses) for name, buses in with_several(below).items()}
        self._junctions = Junctions(np.array(one, np.int64), circuits)
        if curves := case.below:
            self.dependent = curves.by_node(self._junctions, fed.network.size)
            self.fed = fed.with_units(np.concatenate([np.empty(0, np.int64), *circuits.values()]))
            self.injection = np.concatenate([case.injection, *(curves.injections[name] for name in circuits)])

    @cached_property
    def flow(self) -> Flow | None:
        return self.fed.solve(self.injection, self.dependent, is_free=self._is_free)

    @cached_property
    def followers(self) -> Followers | None:
        return self.network.followers(self.injection, self._is_free)

    @property
    def voltage(self) -> Complexes | None:
        return self.flow.voltage if self.flow else None

    @property
    def draws(self) -> Complexes:
        return self.fed.draws(self.flow) if self.flow else np.full(len(self.fed.terminals), np.nan, np.complex128)

    @property
    def excess(self) -> float:
        if (voltage := self.voltage) is None:
            return np.inf
        return self.network.excess(self.network.bus_vm_pu(voltage), self.network.loading_percent(voltage))

    @cached_property
    def below(self) -> PortStates | None:
        return self._curves.states(self._junctions, self.flow.voltage) if self._curves and self.flow else None

    @property
    def supplied_below(self) -> Bools:
        return self._junctions.parabolas >= 0


class CircuitCoupling(Coupling):
    """`below` has the terminals of the areas that hang on the grid."""

    grid: MeshedGrid

    def __init__(self, grid: MeshedGrid, below: Terminals) -> None:
        self.grid, self._below, self._as_message = grid, below, lru_cache(4)(equivalent_of)

    def ports_of(self, terminal: Terminal) -> Complexes | None:
        return phasors_of(terminal.infeeds) if terminal.infeeds else None

    def state(self, case: Case) -> _State:
        return _State(
            self.grid.fed(case.taps, case.ports, case.below.circuits if case.below else {}), case, self._below
        )

    def regulated(self, case: Case) -> Taps:
        return self.grid.settle(case.taps, lambda taps: self.state(case._replace(taps=taps)).flow)

    def exchange(self, actual: Case, baseline: Case, uncontrolled: Case | None) -> dict[str, Any]:
        equivalents = {
            "equivalent": self._equivalent(actual),
            "uncontrolled": self._equivalent(uncontrolled or baseline),
        }
        return equivalents | {"p_mw": (0, 0, 0), "q_mvar": (0, 0, 0)}

    def _equivalent(self, case: Case) -> Equivalent:
        """With all that its units would inject, as the grid above decides what has supply."""
        state = _State(self.grid.fed_at_idle(case.taps, case.below.circuits if case.below else {}), case, self._below)
        wiring = state.fed.wiring
        whole = in_state(self._as_message(wiring.circuit), case.ports, state.fed.total(state.injection)[wiring.order])
        dependent = state.dependent
        if (own := state.followers) and (voltage := self.state(case).voltage) is not None:
            (power, slope), vm_pu = own.at(np.abs(voltage)), np.abs(voltage[own.node])
            tangents = (power - own.counted - slope * vm_pu, slope, 0 * slope)
            dependent = np.array([state.network.gather(own.node, row) for row in tangents]) + (
                0 if dependent is None else dependent
            )
        return whole if dependent is None else with_dependent(whole, dependent[:, wiring.order])

    def draws(self, actual: State, baseline: Callable[[], State]) -> tuple[complex, complex]:
        """The clusters count from the baseline."""
        return complex(np.nan_to_num((actual.draws - baseline().draws).sum())), 0j

    def row(self, ports: Complexes, draws: Complexes, baselines: Complexes) -> dict[str, Any]:
        return at_infeeds(ports, draws, baselines)

    def is_violated_without_control(self, uncontrolled: State) -> bool | None:
        """Its transit would be another."""
        return None
