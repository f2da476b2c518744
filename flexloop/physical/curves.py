"""What the areas below a grid draw, as a function of their ports' voltages."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.circuits import Circuit


class Junctions(NamedTuple):
    """Where they are in a network, as its nodes; -1 without supply."""

    parabolas: Ints
    circuits: Mapping[str, Ints]


class PortStates(NamedTuple):
    vm_pu: Floats  # of those with a parabola; NaN without supply
    draw: Complexes
    infeeds: Mapping[str, tuple[Complexes, Complexes]]  # of those with a circuit: voltages, or 0, and draws


@dataclass(frozen=True)
class Curves:
    """Each one's draw is a parabola in its port's voltage, or else that of a circuit."""

    centre_pu: Floats
    coefficients: Complexes  # a row per DSO
    circuits: Mapping[str, Circuit] = field(default_factory=dict)
    injections: Mapping[str, Complexes] = field(default_factory=dict)  # at the circuits' nodes
    dependent: Mapping[str, Complexes] = field(default_factory=dict)  # likewise, with a row for each power of V

    @classmethod
    def constant(cls, draw: Complexes) -> "Curves":
        return cls(np.ones(len(draw)), np.outer(draw, [1, 0, 0]))

    def held_at(self, draw: Complexes) -> "Curves":
        return replace(self, centre_pu=np.ones(len(draw)), coefficients=np.outer(draw, [1, 0, 0]))

    def at(self, vm_pu: Floats) -> Complexes:
        offset = vm_pu - self.centre_pu
        draw = self.coefficients[:, 0] + offset * (self.coefficients[:, 1] + offset * self.coefficients[:, 2])
        return np.where(np.isnan(vm_pu), 0, draw)

    def circuit_draws(self, name: str, terminals: Complexes) -> Complexes:
        """At given voltages, which are 0 without supply."""
        circuit, injection = self.circuits[name], self.injections[name]
        voltage = circuit.solve(terminals, injection, self.dependent.get(name))
        return np.asarray(circuit.draws(voltage, injection) * (terminals != 0))

    def by_node(self, junctions: Junctions, size: int) -> Complexes:
        """What the parabolas inject, also those within circuits: a row each for 1, V and V²."""
        (level, slope, bend), centre = self.coefficients.T, self.centre_pu
        draws = [level - centre * (slope - centre * bend), slope - 2 * centre * bend, bend]
        table = np.zeros((3, size + 1), np.complex128)  # the last column takes what has no supply
        np.subtract.at(table.T, junctions.parabolas, np.transpose(draws))
        for name, injection in self.dependent.items():
            np.add.at(table.T, junctions.circuits[name], injection.T)
        return table[:, :-1]

    def states(self, junctions: Junctions, voltage: Complexes) -> PortStates:
        vm_pu, infeeds = np.where(junctions.parabolas >= 0, np.abs(voltage[junctions.parabolas]), np.nan), {}
        for name, nodes in junctions.circuits.items():
            own = np.where(nodes >= 0, voltage[nodes], 0)
            draws = self.circuits[name].draws(own, self.injections[name] * (nodes >= 0))
            infeeds[name] = own[: len(draws)], draws
        return PortStates(vm_pu, self.at(vm_pu), infeeds)
