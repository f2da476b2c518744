"""From a plan to the orders that carry it out."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np

from flexloop.agents.equivalents import pairs
from flexloop.agents.messages import Offer, PlantSetpoints, Setpoint
from flexloop.agents.tso.policy.controller import Addressee, ControllerInput, Order, addressee, release, releases
from flexloop.arrays import Bools
from flexloop.dispatch.problem import Plan
from flexloop.dispatch.resources import Bid
from flexloop.grid.units import Units
from flexloop.regions.mv_solver import ACCURACY_MVA, MAX_MW_PER_MVAR

SHORT_MVA = 0.05  # whoever misses a setpoint by more could not deliver it
_MOVED_STEPS = 1e-3
_SAME_SETTING = 1e-4
_ROUGH = 0.01  # of a region's size: about how closely its polygon and its cost function follow the truth
_LEVEL = 1e-3  # of a bid's price

_Pair = tuple[float | None, float | None]


def held(plan: Plan, *, firm: bool = False) -> tuple[Bools, Bools]:
    """Which resources get a setpoint for P, and which for Q. Unless it is `firm`, a DSO may be asked for Q alone.

    Its region is a polygon inside the truth, and its cost function knows only a chord of the losses. Held to a P
    there, it might curtail just to make up the difference. A move in Q far below that roughness is what the voltage
    does to the reactive losses.
    """
    resources = plan.problem.resources
    move = (plan.injection - resources.baseline) * bool(plan.linearisations)  # an idle plan leaves the DSOs alone
    vm_pu = np.abs(plan.point.flow.voltage[resources.node])
    worth = np.full(len(move), np.inf) if plan.marginal is None else plan.marginal.by_node.real[resources.node]
    p, q = np.abs(move.real) >= ACCURACY_MVA, np.abs(move.imag) >= ACCURACY_MVA
    for k, bid in resources.bids.items():
        p[k] = firm or (p[k] and _needs_p(bid, plan.injection.item(k), vm_pu[k], worth[k]))
        q[k] = p[k] or (q[k] and abs(move[k].imag) > _ROUGH / 4 * abs(bid.high - bid.low))
    if plan.linearisations and resources.curves:  # the plan has them at one power, which their curves would leave
        curved = resources.curves.unit
        p[curved] |= plan.injection.real[curved] < resources.high.real[curved]
        q[curved] = True
    return p, q


def _needs_p(bid: Bid, injection: complex, vm_pu: float, worth: float) -> bool:
    """Whether the DSO would go far from this point if it were asked for its Q alone, or the plan relies on the P.

    It does so if a MW less is `worth` over half of what it costs: leaving it undone would then be the greater loss.
    """
    steps = _ROUGH * abs(bid.high - bid.low) * np.array([0, -1, 1, -2, 2])
    points = np.column_stack(np.broadcast_arrays(injection.real + steps, injection.imag, vm_pu, 1))
    by_plane, (a_p, a_q, _, _) = points @ bid.costs.T, bid.halfspaces.T
    cost, outside = by_plane.max(axis=1, initial=0), (points[1:3] * [1, 1, 1, -1]) @ bid.halfspaces.T > 0
    walled = (outside & (np.outer([-1, 1], a_p) * MAX_MW_PER_MVAR > np.abs(a_q))).any(axis=1)
    slope = (cost[3:] - cost[1:3]) / (steps[2] + 1e-9)  # of less injection and of more, beyond what is rough
    dear_q = cost[0] > 0 and abs(bid.costs[by_plane[0].argmax(), 1]) > MAX_MW_PER_MVAR * bid.price.real
    relied_on = abs(worth) > max(slope[int(worth < 0)] / 2, _LEVEL * bid.price.real)
    return bool(dear_q or relied_on or ((slope < -_LEVEL * bid.price.real) & ~walled).any())


def orders_for(
    plan: Plan,
    given: ControllerInput,
    units: Units,
    storages_mw: Mapping[str, Mapping[str, float]],
    stuck: Collection[str],
    *,
    firm: bool,
) -> list[Order]:
    """`storages_mw` has the moves by owner and by name."""
    resources, measurement = plan.problem.resources, given.measurement
    (has_p, has_q), injection = held(plan, firm=firm and bool(plan.linearisations)), plan.injection.copy()
    has_p[list(plan.caps_mw)], injection.real[list(plan.caps_mw)] = True, list(plan.caps_mw.values())
    capped = replace(plan, injection=injection)
    dsos, plants = {name: Setpoint(dso=name) for name in given.offers}, dict[str, _Pair]()
    for k, name in enumerate(resources.names):
        if k in resources.bids:
            moves = {"batteries_mw": dict(storages_mw.get(name, {}))}
            dsos[name] = to_region(name, capped, k, has_p[k], has_q[k]).model_copy(update=moves)
        elif name in units.position and ((p_is_set := has_p[k] or name in storages_mw) or has_q[k]):
            plants[name] = _where(injection.item(k) * units.sign.item(units.position[name]), p_is_set, has_q[k])
    taken = np.append(-injection.real * (has_p | (resources.baseline.real != 0)) - 1j * injection.imag * has_q, 0)
    for name, own in resources.clusters.items():
        if firm or name in storages_mw or _has_a_price(plan, given.offers[name]):
            dsos[name] = _for_clusters(given.offers[name], pairs(taken[own] + 0), storages_mw.get(name, {}))
    if isinstance(last := given.standing.get(None), PlantSetpoints):
        # A stuck plant may only be part of the way there, and a release would undo that.
        plants |= {name: one for name, one in last.setpoints.items() if name in stuck}
    for name in measurement.available.keys() & measurement.silent:
        move = (power := complex(*measurement.units[name])) - complex(*measurement.available[name])
        plants[name] = _where(power, abs(move.real) >= ACCURACY_MVA, abs(move.imag) >= ACCURACY_MVA)
    dsos |= {name: _as_measured(name, given) for name in measurement.silent if name in measurement.dsos}
    orders: list[Order] = [PlantSetpoints(setpoints=plants, controls=_to_controls(plan, given)), *dsos.values()]
    timed = {"within_s": plan.within_s, "evenly": plan.evenly}
    return [order.model_copy(update=timed) for order in orders if not _is_needless(order, given)]


def to_region(dso: str, plan: Plan, resource: int, has_p: bool, has_q: bool) -> Setpoint:
    p_mw, q_mvar = _where(-plan.injection.item(resource), has_p, has_q)
    vm_pu = abs(plan.point.flow.voltage.item(plan.problem.resources.node[resource]))
    return Setpoint(dso=dso, p_mw=p_mw, q_mvar=q_mvar, vm_pu=vm_pu)


def _where(power: complex, has_p: bool, has_q: bool) -> _Pair:
    return power.real if has_p else None, power.imag if has_q else None


def _to_controls(plan: Plan, given: ControllerInput) -> dict[str, float]:
    """All of them or none. An order on its way may yet be lost, or be overtaken by this one."""
    if not (own := plan.problem.controls):
        return {}
    measured = own.controls.setting(given.measurement.controls, own.controls.initial)
    moves = (own.controls.moves(measured, plan.point.setting) > _MOVED_STEPS).any() or controls_under_way(given)
    return own.controls.values(plan.point.setting) if moves else {}


def controls_under_way(given: ControllerInput) -> dict[str, float]:
    last = given.standing.get(None)
    return last.controls if isinstance(last, PlantSetpoints) and None not in given.confirmed else {}


def _has_a_price(plan: Plan, offer: Offer) -> bool:
    """Whether what passes a DSO's terminals matters to the plan.

    If not, the plan only keeps the DSO's own limits. It does that better by itself, as it knows each unit.
    """
    if plan.marginal is None or not offer.equivalent:
        return True
    terminals = plan.problem.topology.nodes[offer.dso][: len(offer.equivalent.buses)]
    price = np.abs(plan.marginal.by_node[terminals[terminals >= 0]]).max(initial=0)
    return bool(price > _LEVEL * plan.problem.resources.lowest_price.real)


def _for_clusters(offer: Offer, taken: list[tuple[float, float]], batteries_mw: Mapping[str, float]) -> Setpoint:
    if not (offer.equivalent and (batteries_mw or np.any(taken))):
        return Setpoint(dso=offer.dso)
    return Setpoint(dso=offer.dso, clusters=taken, equivalent=offer.equivalent.number, batteries_mw=dict(batteries_mw))


def _as_measured(dso: str, given: ControllerInput) -> Setpoint:
    """For a silent DSO: an order that upsets nothing, whenever it gets through."""
    if (reading := given.measurement.dsos[dso]).lapsed or not reading.applied:
        return Setpoint(dso=dso)
    if (offer := given.equivalents.get(dso)) and offer.equivalent:
        return _for_clusters(offer, [one.taken for one in offer.equivalent.clusters], {})
    if reading.infeeds:
        return Setpoint(dso=dso)
    return Setpoint(dso=dso, p_mw=reading.p_mw, q_mvar=reading.q_mvar)


def _is_needless(order: Order, given: ControllerInput) -> bool:
    """A release need not go to someone who is released, or is being told so again and again."""
    last = given.standing.get(to := addressee(order))
    if _controls(order) or not releases(order):
        return False
    return last is None or (releases(last) and (to in given.confirmed or given.settled))


def change_nothing(orders: Iterable[Order], standing: Mapping[Addressee, Order]) -> bool:
    """Whether the orders are the standing ones, but for less than anyone is held to."""
    for order in orders:
        last = standing.get(addressee(order)) or release(addressee(order))
        new, old = _powers(order), _powers(last)
        if off_position(_controls(order), _controls(last)) or new.keys() != old.keys():
            return False
        allowed_mva = _allowed_mva(max(map(abs, new.values()), default=0.0))
        if any(abs(new[key] - old[key]) > allowed_mva for key in new):
            return False
    return True


def _powers(order: Order) -> dict[tuple[str, int], float]:
    """All that it sets, by target and by axis."""
    if isinstance(order, PlantSetpoints):
        each: Mapping[str, _Pair] = order.setpoints
    else:
        each = {"": (order.p_mw, order.q_mvar)} | {name: (mw, None) for name, mw in order.batteries_mw.items()}
        each |= {f"{order.equivalent} {k}": amount for k, amount in enumerate(order.clusters)}
    return {(name, axis): one for name, pair in each.items() for axis, one in enumerate(pair) if one is not None}


def _controls(order: Order) -> Mapping[str, float]:
    return order.controls if isinstance(order, PlantSetpoints) else {}


def off_position(wanted: Mapping[str, float], found: Mapping[str, float]) -> set[str]:
    return {name for name, value in wanted.items() if name not in found or abs(value - found[name]) > _SAME_SETTING}


def shortfall(asked: _Pair, seen: tuple[float, float], noise: float, size_mva: float) -> complex:
    """By how much a setpoint was missed; 0 within what is allowed, or where that share of `noise` explains it."""
    gaps = (0.0 if a is None or abs(a - b) < noise * abs(a) else a - b for a, b in zip(asked, seen, strict=True))
    return gap if abs(gap := complex(*gaps)) > _allowed_mva(size_mva) else 0j


def _allowed_mva(size_mva: float) -> float:
    """A small party is held to less than `SHORT_MVA`, which may be all that it has."""
    return float(np.clip(_ROUGH * size_mva, 2 * ACCURACY_MVA, SHORT_MVA))
