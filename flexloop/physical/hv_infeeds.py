"""The HV grid's dealings with the DSOs that have several infeeds."""

from collections.abc import Mapping

import numpy as np

from flexloop.agents.equivalents import CircuitCache, as_one, infeeds_of, injection_of, voltage_of
from flexloop.agents.messages import Equivalent, Exchange, Reading, Terminal
from flexloop.arrays import Complexes
from flexloop.errors import RunError
from flexloop.grid.circuits import Circuit, drift
from flexloop.physical.hv_model import HvState

NO_GRID_OUTSIDE = "external.grid does not work with a DSO that has several infeeds."


class Infeeds:
    """`buses` has the terminals of each."""

    def __init__(self, buses: Mapping[str, list[int]]) -> None:
        self.buses = buses
        self._caches = {name: CircuitCache() for name in buses}
        self._last: dict[str, tuple[Exchange, Equivalent]] = {}

    def take(self, exchange: Exchange) -> Exchange:
        if not (equivalent := exchange.equivalent) or equivalent.buses != self.buses[exchange.dso]:
            raise RunError(f"DSO {exchange.dso!r} needs a net with ext_grids at the buses {self.buses[exchange.dso]}.")
        self._last[exchange.dso] = exchange, equivalent
        return exchange

    def _each(self) -> list[tuple[str, Exchange, Equivalent]]:
        return [(name, *self._last[name]) for name in self.buses]

    def circuits(self, uncontrolled: bool) -> tuple[dict[str, Circuit], dict[str, Complexes]]:
        """With the injections at their nodes."""
        chosen = {name: (uncontrolled and exchange.uncontrolled) or own for name, exchange, own in self._each()}
        circuits = {name: self._caches[name].of(one) for name, one in chosen.items()}
        return circuits, {name: injection_of(one) for name, one in chosen.items()}

    def drifts(self, trial: HvState) -> tuple[Complexes, bool]:
        """How far all terminals are from the voltages that were acted on, and whether any leaves its band."""
        each = [(drift(_centre(own), trial.infeeds[name][0]), one.band_pu) for name, one, own in self._each()]
        return np.concatenate([np.empty(0, np.complex128), *(one for one, _ in each)]), any(
            np.abs(one).max() > band for one, band in each
        )

    def terminals(
        self, time_ms: int, sequence: int, state: HvState | None, share: float | None = None
    ) -> list[Terminal]:
        """A settled state, or a trial that goes a `share` of the way to it. A change of supply is told at once."""
        found = []
        for name, _, own in self._each():
            voltage, draws = state.infeeds[name] if state else np.empty((2, 0), np.complex128)
            if share and ((centre := _centre(own)) != 0).tolist() == (voltage != 0).tolist():
                voltage = centre + share * drift(centre, voltage)
            found.append(
                Terminal(
                    time_ms=time_ms,
                    sequence=sequence,
                    dso=name,
                    vm_pu=as_one(voltage, draws).vm_pu or None,
                    settled=not share,
                    supplied=bool(voltage.any()) or not state,
                    infeeds=infeeds_of(voltage, draws),
                )
            )
        return found

    def readings(self, state: HvState | None) -> dict[str, Reading]:
        found = {}
        for name, exchange, own in self._each():
            total = as_one(*state.infeeds[name]) if state else as_one(_centre(own), -injection_of(own))
            infeeds = infeeds_of(*state.infeeds[name]) if state else []
            found[name] = Reading(**dict(total), applied=exchange.applied, lapsed=exchange.lapsed, infeeds=infeeds)
        return found


def _centre(equivalent: Equivalent) -> Complexes:
    return voltage_of(equivalent)[: len(equivalent.buses)]
