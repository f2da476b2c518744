"""Between the message `Equivalent`, which is in draws and plain units, and a `Circuit` with its injections."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
import scipy.sparse as sp

from flexloop.agents.messages import FULL_SCALE, Draw, Equivalent, Infeed
from flexloop.arrays import Complexes, Floats
from flexloop.grid.circuits import Circuit
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU
from flexloop.grid.outages import UNLIMITED

_WIRING = (
    "buses",
    "admittance",
    "current_share",
    "impedance_share",
    "monitored",
    "vm_limits_pu",
    "max_loading_percent",
)


def equivalent_of(circuit: Circuit) -> Equivalent:
    """Without a state; `in_state` adds that."""
    unit, count = _units(circuit.voltages, len(circuit.floor)), circuit.voltages
    floor, ceiling = np.clip(unit * [circuit.floor, circuit.ceiling], 0, FULL_SCALE).tolist()
    shares = [pairs(one) if circuit.shares.any() else [] for one in circuit.shares]
    return Equivalent(
        buses=list(circuit.buses),
        admittance=_entries(circuit.admittance),
        draws=[],
        voltages=[],
        current_share=shares[0],
        impedance_share=shares[1],
        monitored=_entries(sp.diags_array(unit) @ circuit.monitored),
        vm_limits_pu=list(zip(floor[:count], ceiling[:count], strict=True)),
        max_loading_percent=ceiling[count:],
    )


def in_state(equivalent: Equivalent, voltage: Complexes, injection: Complexes) -> Equivalent:
    polar = list(zip(np.abs(voltage).tolist(), np.angle(voltage, deg=True).tolist(), strict=True))
    return equivalent.model_copy(update={"voltages": polar, "draws": pairs(-injection)})


def circuit_of(equivalent: Equivalent) -> Circuit:
    size, voltages, loadings = len(equivalent.draws), len(equivalent.vm_limits_pu), equivalent.max_loading_percent
    unit, (least, most) = _units(voltages, voltages + len(loadings)), _table(equivalent.vm_limits_pu, 2).T
    shares = [
        complexes(one) if one else np.zeros(size) for one in (equivalent.current_share, equivalent.impedance_share)
    ]
    return Circuit(
        buses=tuple(equivalent.buses),
        admittance=_matrix(equivalent.admittance, size, size),
        monitored=sp.csr_array(sp.diags_array(1 / unit) @ _matrix(equivalent.monitored, len(unit), size)),
        floor=np.append(least / VOLTAGE_TOLERANCE_PU, np.full(len(loadings), -UNLIMITED)),
        ceiling=np.append(most, loadings) / unit,
        voltages=voltages,
        shares=np.array(shares, np.complex128),
    )


class CircuitCache:
    """Gives the same circuit for as long as only the state changes, so that what was made from it still serves."""

    def __init__(self) -> None:
        self._known: list[tuple[list[object], Circuit]] = []

    def of(self, equivalent: Equivalent) -> Circuit:
        wiring = [len(equivalent.draws), *(getattr(equivalent, key) for key in _WIRING)]
        found = next((one for one in self._known if one[0] == wiring), None) or (wiring, circuit_of(equivalent))
        self._known = [found, *(one for one in self._known if one is not found)][:2]
        return found[1]


def injection_of(equivalent: Equivalent, taken: Complexes | None = None) -> Complexes:
    """By node, with these amounts of the clusters taken, or else none."""
    injection = -complexes(equivalent.draws)
    if taken is not None:
        np.subtract.at(injection, np.array([one.node for one in equivalent.clusters], np.int64), taken)
    return injection


def with_dependent(equivalent: Equivalent, injection: Complexes) -> Equivalent:
    """With injections by node that have a row each for 1, V and V²."""
    nodes = np.flatnonzero(injection.any(axis=0))
    draws = np.vstack([-injection[:, nodes].real, -injection[:, nodes].imag]).T.tolist()
    parabolas = [(node, *draw) for node, draw in zip(nodes.tolist(), draws, strict=True)]
    return equivalent.model_copy(update={"parabolas": parabolas})


def dependent_of(equivalent: Equivalent) -> Complexes:
    table, injection = _table(equivalent.parabolas, 7).T, np.zeros((3, len(equivalent.draws)), np.complex128)
    np.subtract.at(injection.T, table[0].astype(np.int64), (table[1:4] + 1j * table[4:]).T)
    return injection


def voltage_of(equivalent: Equivalent) -> Complexes:
    return _phasors(equivalent.voltages)


def phasors_of(infeeds: Iterable[Infeed]) -> Complexes:
    return _phasors([(one.vm_pu, one.va_degree) for one in infeeds])


def draws_of(infeeds: Iterable[Infeed]) -> Complexes:
    return np.array([complex(one.p_mw, one.q_mvar) for one in infeeds], np.complex128)


def infeeds_of(voltage: Complexes, draw: Complexes) -> list[Infeed]:
    states = zip(np.abs(voltage).tolist(), np.angle(voltage, deg=True).tolist(), pairs(draw), strict=True)
    return [Infeed(p_mw=p_mw, q_mvar=q_mvar, vm_pu=vm, va_degree=va) for vm, va, (p_mw, q_mvar) in states]


def as_one(voltage: Complexes, draw: Complexes) -> Draw:
    """The sum over the terminals, at the mean voltage of those with supply."""
    ((p_mw, q_mvar),), vm_pu = pairs(draw.sum(keepdims=True)), np.abs(voltage)
    return Draw(p_mw=p_mw, q_mvar=q_mvar, vm_pu=vm_pu.sum() / max(np.count_nonzero(vm_pu), 1))


def reach(equivalent: Equivalent) -> Complexes:
    """What each cluster's P and Q, taken in full, add to the draws: a row for each terminal, and a column for each.

    It holds to first order and at the present terminal voltages, and takes no notice of the limits.
    """
    circuit, voltage, clusters = circuit_of(equivalent), voltage_of(equivalent), equivalent.clusters
    sizes = (_table((one.size for one in clusters), 2) * [1, 1j]).ravel()
    nodes, count = np.repeat([one.node for one in clusters], 2).astype(np.int64), len(circuit.buses)
    currents = np.zeros((circuit.size, len(sizes)), np.complex128)
    currents[nodes, np.arange(len(sizes))] = -(sizes / voltage[nodes]).conj()
    inflow = (circuit.admittance @ circuit.response(currents) - currents)[:count]
    return np.asarray(voltage[:count, None] * inflow.conj())[:, sizes != 0]


def shares_taken(equivalent: Equivalent) -> Floats:
    """Of each column of `reach`."""
    each = (zip(one.taken, one.size, strict=True) for one in equivalent.clusters)
    return np.array([taken / size for axes in each for taken, size in axes if size])


def outline(moves: Complexes) -> Complexes:
    """The corners of all that shares of these moves add up to, anticlockwise."""
    turned = np.angle(moves) % (2 * np.pi) >= np.pi
    edges = np.where(turned, -moves, moves)
    edges = edges[np.argsort(np.abs(np.angle(edges)))]
    return np.asarray(moves[turned].sum() + np.concatenate([[0], edges, -edges]).cumsum())


def _units(voltages: int, count: int) -> Floats:
    return np.where(np.arange(count) < voltages, VOLTAGE_TOLERANCE_PU, LOADING_TOLERANCE_PERCENT)


def _entries(matrix: sp.csr_array) -> list[tuple[int, int, float, float]]:
    cells = matrix.tocoo()
    return list(zip(*(one.tolist() for one in (cells.row, cells.col, cells.data.real, cells.data.imag)), strict=True))


def _matrix(entries: Sequence[Sequence[float]], rows: int, columns: int) -> sp.csr_array:
    row, column, real, imag = _table(entries, 4).T
    return sp.csr_array((real + 1j * imag, (row.astype(np.int64), column.astype(np.int64))), shape=(rows, columns))


def pairs(values: Complexes) -> list[tuple[float, float]]:
    real, imag = (np.clip(part, -FULL_SCALE, FULL_SCALE).tolist() for part in (values.real, values.imag))
    return list(zip(real, imag, strict=True))


def complexes(pairs: Sequence[Sequence[float]]) -> Complexes:
    return _table(pairs, 2).view(np.complex128).ravel()


def _phasors(polar: Sequence[Sequence[float]]) -> Complexes:
    vm_pu, va_degree = _table(polar, 2).T
    return np.asarray(vm_pu * np.exp(1j * np.radians(va_degree)))


def _table(rows: Iterable[Iterable[float]], width: int) -> Floats:
    return np.fromiter(chain.from_iterable(rows), np.float64).reshape(-1, width)
