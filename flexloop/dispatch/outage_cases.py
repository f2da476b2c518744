"""The cases after all outages as one, since the rows of many cases are far cheaper together than case by case."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.dispatch.case import Case, Linear
from flexloop.grid.sensitivities import dense_rows


class OutageCases:
    """Serves where a `Case` does. Its monitored quantities are those of all cases, one case after another."""

    def __init__(self, cases: Sequence[Case]) -> None:
        self._cases, self._monitored = cases, cases[0].flow.network.monitored
        self._voltage = np.array([case.flow.voltage for case in cases])
        self.injection, self.moves = cases[0].injection, cases[0].moves
        self.floor, self.ceiling = np.ravel([one.floor for one in cases]), np.ravel([one.ceiling for one in cases])
        self.is_voltage: Bools = np.tile(cases[0].is_voltage, len(cases))

    @cached_property
    def phasors(self) -> Complexes:
        return self._monitored_at(self._voltage)

    @cached_property
    def phase(self) -> Complexes:
        """Of the voltages; 1 for the currents."""
        phase, voltages = np.ones_like(self.phasors), self.phasors[self.is_voltage]
        phase[self.is_voltage] = voltages / np.abs(voltages)
        return phase

    def _monitored_at(self, voltage: Complexes) -> Complexes:
        return np.asarray(self._monitored.matrix @ voltage.T).T.ravel()

    def predict(self, values: Floats) -> Complexes:
        first, shared = self._cases[0], self._cases[0].change(values)
        changes = (shared if case.injection is first.injection else case.change(values) for case in self._cases)
        response = [case.flow.response(change) for case, change in zip(self._cases, changes, strict=True)]
        phasors = self._monitored_at(self._voltage + response)
        if first.steps:
            phasors += np.ravel([case.by_steps(values) for case in self._cases])
        phase = self.phase[self.is_voltage]
        phasors[self.is_voltage] = phase * (phasors[self.is_voltage] * phase.conj()).real
        return phasors

    def component(self, quantities: Ints, direction: Complexes) -> Linear:
        first, turn = self._cases[0], direction.conj()
        which, quantity = np.divmod(quantities, len(first.ceiling))
        weights = dense_rows(self._monitored.matrix, quantity) * turn[:, None]
        gradient, to_baseline = np.empty_like(weights), np.empty((len(weights), 2 * weights.shape[1]))
        per_step = np.empty((len(first.steps.at) if first.steps else 0, len(weights)))
        for k in set(which.tolist()):
            case, own = self._cases[k], which == k
            gradient[own] = case.flow.gradients(weights[own])
            to_baseline[own] = (first if case.injection is first.injection else case).to_baseline
            if first.steps:
                per_step[:, own] = (case.effects.monitored[:, quantity[own]] * turn[own]).real
        constant = (self.phasors[quantities] * turn).real + np.einsum(
            "rn,rn->r", gradient.view(np.float64), to_baseline
        )
        linear = first.in_moves(gradient, constant)
        return first.with_steps(linear, per_step) if first.steps else linear
