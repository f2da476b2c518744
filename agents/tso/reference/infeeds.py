"""A DSO with several infeeds, as a linear model made from its offer. Powers are injections."""

from collections.abc import Iterator, Sequence

import numpy as np

from flexloop.agents import Equivalent, Infeed
from flexloop.agents.tso.reference.resources import box
from flexloop.agents.tso.reference.sensitivities import TOLERANCE_PERCENT, Array, Limits, Transfer


class Linear:
    """The inner nodes are taken to keep their currents. Of its limits the loadings count, as transit raises those."""

    def __init__(self, name: str, equivalent: Equivalent, price: complex) -> None:
        self.buses, count, size = equivalent.buses, len(equivalent.buses), len(equivalent.draws)
        self.name, self.number = name, equivalent.number
        voltage, admittance = _phasors(equivalent.voltages), _dense(equivalent.admittance, size, size)
        impedance = np.pad(np.linalg.inv(admittance[count:, count:]), (count, 0))
        no_load = np.eye(size, count) - impedance @ admittance[:, :count]
        self._between, self._voltage = admittance[:count] @ no_load, voltage[:count]
        nodes = [one.node for one in equivalent.clusters]
        moved = impedance[:, nodes] / voltage[nodes].conj()  # the voltages, by the conjugate of each cluster's move
        self._spread = -voltage[:count, None] * (admittance[:count] @ moved).conj()  # of a move, over the terminals
        voltages, limits = len(equivalent.vm_limits_pu), np.array(equivalent.max_loading_percent)
        rows = _dense(equivalent.monitored, voltages + len(limits), size)[voltages:]
        along = rows * np.exp(-1j * np.angle(rows @ voltage))[:, None] / TOLERANCE_PERCENT
        self.excess = (np.abs(rows @ voltage) - limits) / TOLERANCE_PERCENT
        self._by_terminal, self._by_cluster = along @ no_load, along @ moved
        self.resources = [
            box(f"{name} {k}", self.buses[np.abs(shares).argmax()], one, price)
            for k, (one, shares) in enumerate(zip(equivalent.clusters, self._spread.T, strict=True))
        ]

    def transfers(self) -> list[Transfer]:
        """The impedances over which power passes between the terminals, in each direction."""
        pairs = zip(*np.nonzero(np.triu(self._between, 1)), strict=True)
        impedances = (((a, b), -1 / self._between[a, b], -1 / self._between[b, a]) for a, b in pairs)
        return [[self.buses[a], self.buses[b], to.real, to.imag, fro.real, fro.imag] for (a, b), to, fro in impedances]

    def moved_by(self, limits: Limits, terminals: slice) -> Limits:
        """`limits` has columns for its terminals. Gives it with a column for each cluster, and with its own limits."""
        by_p, by_q = (
            self._voltage[:, None]
            * (
                part(limits.vm_gradient[terminals]) / np.abs(self._voltage[:, None])
                + 1j * part(limits.va_gradient[terminals])
            )
            for part in (np.real, np.imag)
        )
        own = (self._by_terminal @ by_p).real + 1j * (self._by_terminal @ by_q).real
        gradient = np.vstack([limits.gradient, own])
        clusters = gradient[:, terminals] @ self._spread.conj()
        clusters[len(limits.excess) :] += self._by_cluster
        nearest = terminals.start + np.abs(self._spread).argmax(axis=0)
        grown = (np.hstack([one, one[:, terminals] @ self._spread.conj()]) for one in limits[3:])
        vm_gradient, va_gradient = (np.vstack([one, one[nearest]]) for one in grown)
        vm_pu = np.append(limits.vm_pu, limits.vm_pu[nearest])
        return Limits(
            np.append(limits.excess, self.excess), np.hstack([gradient, clusters]), vm_pu, vm_gradient, va_gradient
        )


def injections(
    buses: Sequence[int], infeeds: Sequence[Infeed], transfers: Sequence[Transfer]
) -> Iterator[tuple[int, complex]]:
    """At each terminal: what is measured, less what the model has pass over the DSO's `transfers`."""
    voltage = dict(zip(buses, _phasors([(one.vm_pu, one.va_degree) for one in infeeds]).tolist(), strict=True))
    yield from ((bus, -complex(one.p_mw, one.q_mvar)) for bus, one in zip(buses, infeeds, strict=True))
    for a, b, *impedances in transfers:
        for near, far, impedance in ((a, b, complex(*impedances[:2])), (b, a, complex(*impedances[2:]))):
            yield near, voltage[near] * ((voltage[near] - voltage[far]) / impedance).conjugate()


def _phasors(polar: Sequence[tuple[float, float]]) -> Array:
    return np.array([vm_pu * np.exp(1j * np.radians(va_degree)) for vm_pu, va_degree in polar])


def _dense(entries: Sequence[tuple[int, int, float, float]], rows: int, columns: int) -> Array:
    matrix = np.zeros((rows, columns), complex)
    for row, column, real, imag in entries:
        matrix[row, column] += complex(real, imag)
    return matrix
