"""Well-formed messages that would still upset the power flow or the controller. A check gives the reason."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from flexloop.agents.equivalents import circuit_of
from flexloop.agents.messages import MAX_MVA, PLAUSIBLE_VM_PU, Equivalent, Exchange, Offer, Outlook, is_voltage
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.planning.bids import bid_of
from flexloop.dispatch.resources import Bid, steepness

_MAX_ROWS = _MAX_POINTS = 20_000
_MAX_PLANES = 1000
_MAX_NODES, _MAX_OFFERED_NODES = 100_000, 400  # an offer's matrices are dense
_SINGULAR = "the admittance matrix of the inner nodes has no inverse"
_MAX_SLOPE = 1e10  # per MVA; beyond what the highest price that a scenario takes can lead to
_USUAL_PRICE = 1e3


def exchange_fault(exchange: Exchange, buses: Sequence[int] = ()) -> str | None:
    """`buses` are the terminals of a DSO that has several."""
    if buses or exchange.equivalent:
        faults = (
            _equivalent_fault(one, buses, _MAX_NODES)
            for one in (exchange.equivalent, exchange.uncontrolled or exchange.equivalent)
        )
        return next(filter(None, faults), None)
    if not is_voltage(exchange.vm_pu):
        return f"vm_pu is {exchange.vm_pu}"
    parabolas = [exchange.p_mw, exchange.q_mvar, exchange.uncontrolled_p_mw, exchange.uncontrolled_q_mvar]
    parabolas += exchange.autonomous_p_mw, exchange.autonomous_q_mvar
    if any(abs(one[0]) > MAX_MVA or max(map(abs, one)) > 10 * MAX_MVA for one in parabolas if one):
        return "the draw is beyond any grid's"
    return None


def _equivalent_fault(equivalent: Equivalent | None, buses: Sequence[int], most_nodes: int) -> str | None:
    if not (buses and equivalent):
        return "a DSO has an equivalent if, and only if, it has several infeeds"
    if equivalent.buses != list(buses):
        return f"the equivalent's buses must be {list(buses)}"
    size, limits = len(equivalent.draws), len(equivalent.vm_limits_pu) + len(equivalent.max_loading_percent)
    if not len(buses) <= size <= most_nodes or limits > 10 * most_nodes or len(equivalent.clusters) > most_nodes:
        return f"the equivalent needs a draw for each terminal, and may have {most_nodes:,} nodes"
    if len(equivalent.voltages) not in (len(buses), size) or {
        len(equivalent.current_share),
        len(equivalent.impedance_share),
    } - {0, size}:
        return "the equivalent's lists differ in length"
    for entries, rows in ((equivalent.admittance, size), (equivalent.monitored, limits)):
        if any(row >= rows or column >= size for row, column, _, _ in entries):
            return "an entry lies outside its matrix"
    if any(one.node >= size for one in equivalent.clusters):
        return "a cluster's node is not in the equivalent"
    if np.abs([*equivalent.draws, *(one.size for one in equivalent.clusters)]).max() > 10 * MAX_MVA:
        return "a draw or a cluster is beyond any grid's"
    circuit = circuit_of(equivalent)
    if not np.isin(circuit.part, circuit.part[: len(buses)]).all():
        return "a node of the equivalent is connected to no terminal"
    try:
        return None if np.isfinite(circuit.no_load).all() else _SINGULAR
    except RuntimeError:
        return _SINGULAR


def _clusters_fault(offer: Offer, buses: Sequence[int]) -> str | None:
    if fault := _equivalent_fault(offer.equivalent, buses, _MAX_OFFERED_NODES):
        return fault
    assert offer.equivalent
    voltages, clusters, outlook = offer.equivalent.voltages, offer.equivalent.clusters, offer.outlook or Outlook()
    if len(voltages) != len(offer.equivalent.draws) or not all(voltages[one.node][0] for one in clusters):
        return "an offer needs the voltage of each node, and that of a cluster cannot be 0"
    if any(node >= len(voltages) for node in (*outlook.by_node, *(one.node or 0 for one in offer.spreads))):
        return "the node of a prospect or a spread is not in the equivalent"
    numbers = [0, *(one.equivalent.number for one in (offer, offer.expected) if one and one.equivalent)]
    if len(set(numbers)) < len(numbers):
        return "each equivalent needs a number of its own, above 0"
    if expected := offer.expected:
        is_sound = expected.dso == offer.dso and not expected.expected and expected.equivalent
        return _clusters_fault(expected, buses) if is_sound else "`expected` must be a plain offer of the same DSO"
    return None


def region_fault(offer: Offer, settings: ControllerSettings, buses: Sequence[int] = ()) -> str | None:
    """No half-spaces at all is no fault: it says that the DSO has no region."""
    if offer.equivalent or offer.expected or (buses and offer.halfspaces):
        return _clusters_fault(offer, buses)
    if len(offer.halfspaces) > _MAX_ROWS or sum(len(one.boundary) for one in offer.slices) > _MAX_POINTS:
        return "the region is too large"
    voltages = [one.vm_pu for one in offer.slices]
    if voltages != sorted(set(voltages)) or not all(map(is_voltage, voltages)):
        return f"the slices' voltages must rise, within {PLAUSIBLE_VM_PU[0]} to {PLAUSIBLE_VM_PU[1]}"
    if not offer.halfspaces:
        return None
    if offer.baseline is None and not offer.slices:
        return "a region needs a baseline, or slices"
    if offer.baseline and max(abs(offer.baseline.p_mw), abs(offer.baseline.q_mvar)) > MAX_MVA:
        return "the baseline is beyond any grid's"
    rows, box = np.array(offer.halfspaces), [(-2 * MAX_MVA, 2 * MAX_MVA)] * 2
    for direction in ([1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]):
        furthest = linprog(direction, rows[:, :3], rows[:, 3], bounds=[*box, PLAUSIBLE_VM_PU])
        if not furthest.success:
            return "the half-spaces have no point in common"
        if abs(furthest.fun) > MAX_MVA:
            return "the half-spaces do not bound P and Q"
    try:
        bid = bid_of(offer, settings, 1.0, 1.0)
    except Exception as error:  # Qhull and the segments have many ways to fail on an outline that is none
        return f"its slices make no region: {type(error).__name__}"
    return _cost_fault(bid, offer.baseline.vm_pu if offer.baseline else 1.0) if bid and offer.costs else None


def _cost_fault(bid: Bid, vm_pu: float) -> str | None:
    if len(planes := bid.costs) > _MAX_PLANES:
        return f"the cost function has more than {_MAX_PLANES} planes"
    if (steepest := steepness(planes).max()) > _MAX_SLOPE:
        return "the cost function is steeper than any price"
    if bid.cost(bid.baseline, vm_pu) > MAX_MVA * max(steepest, _USUAL_PRICE):
        return "the cost at the baseline is beyond any grid's"
    return None


def in_mva(offer: Offer) -> Offer:
    """The same region, with rows whose slack is in MVA, as the controller's tolerances are."""
    rows = np.array(offer.halfspaces).reshape(-1, 4)
    length = np.hypot(rows[:, 0], rows[:, 1])
    rows /= np.where((length > 1e-6) & (np.abs(length - 1) > 1e-6), length, 1.0)[:, None]
    return offer.model_copy(update={"halfspaces": [tuple(row) for row in np.clip(rows, -1e9, 1e9).tolist()]})
