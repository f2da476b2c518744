"""The clusters of DSOs with several infeeds, as resources. To the planners each is a box at a node, as a plant is."""

from dataclasses import dataclass, replace

import numpy as np

from flexloop.agents.equivalents import complexes
from flexloop.agents.messages import Cluster, Setpoint
from flexloop.agents.tso.estimation.model import StateEstimate
from flexloop.agents.tso.estimation.transit import Attached
from flexloop.agents.tso.planning.setpoints import SHORT_MVA
from flexloop.agents.tso.policy.controller import ControllerInput
from flexloop.arrays import Complexes
from flexloop.dispatch.limits import GOOD_ENOUGH
from flexloop.dispatch.problem import Plan, Planner, Problem
from flexloop.dispatch.resources import Resources
from flexloop.grid.prices import UnitPrices

_WORTH_A_DISPATCH = 0.002  # the share of cost and penalty that it has to save


def cluster_name(dso: str, position: int) -> str:
    return f"{dso} cluster {position}"


def parties(resources: Resources) -> list[str]:
    """Each resource's name, or that of its DSO."""
    owner = {k: dso for dso, place in resources.clusters.items() for k in place.tolist()}
    return [owner.get(k, name) for k, name in enumerate(resources.names)]


def box_of(cluster: Cluster) -> tuple[complex, complex, complex]:
    """The least and the most that it injects, and its price."""
    p_mw, q_mvar = -cluster.size[0], -cluster.size[1]
    return complex(min(p_mw, 0), min(q_mvar, 0)), complex(max(p_mw, 0), max(q_mvar, 0)), complex(*cluster.price)


def with_clusters(resources: Resources, injection: Complexes, dso: str, own: Attached) -> tuple[Resources, Complexes]:
    """With those that have supply, and with what they inject at present."""
    live, place = np.flatnonzero(own.cluster_nodes >= 0), np.full(len(own.taken), -1)
    low, high, price = np.array([box_of(one) for one in own.equivalent.clusters], np.complex128).reshape(-1, 3)[live].T
    prices = UnitPrices(price.real, price.real, price.imag)
    resources, place[live] = resources.with_boxes(own.cluster_nodes[live], low, high, prices)
    names = [*resources.names, *(cluster_name(dso, k) for k in live.tolist())]
    each = zip(place.tolist(), own.equivalent.clusters, strict=True)
    ramps = {k: [(abs(one.size[0]), one.seconds)] for k, one in each if k >= 0 and one.seconds and one.size[0]}
    more = replace(resources, names=names, clusters=resources.clusters | {dso: place}, ramps=resources.ramps | ramps)
    return more, np.append(injection, -own.taken[live])


def followed(given: ControllerInput) -> dict[str, list[tuple[float, float]]]:
    """The amounts of the DSOs that are seen to follow a setpoint for their last offer."""
    return {
        name: order.clusters
        for name, offer in given.equivalents.items()
        if isinstance(order := given.standing.get(name), Setpoint) and name in given.confirmed
        if (own := offer.equivalent) and order.equivalent == own.number and len(order.clusters) == len(own.clusters)
    }


def without_outdated(given: ControllerInput, state: StateEstimate) -> ControllerInput:
    """Once units have arrived, an offer that shows them on their way is worth using only against a violation."""
    arrived = {name for name, reading in given.measurement.dsos.items() if not reading.moving}
    offers = {name: offer for name, offer in given.offers.items() if not (offer.moving and name in arrived)}
    if len(offers) == len(given.offers) or not state.point or state.limits().worst(state.point).max() > 1:
        return given
    return replace(given, offers=offers)


def moves(state: StateEstimate) -> dict[str, tuple[float, float]]:
    """Where the clusters stand, as injections. Those of an earlier plan were other clusters."""
    each = ((name, k, one) for name, own in state.attached.items() for k, one in enumerate(own.taken.tolist()))
    return {cluster_name(name, k): (-one.real, -one.imag) for name, k, one in each}


def mean_prices(plan: Plan, state: StateEstimate, by_node: Complexes) -> dict[str, tuple[float, float]]:
    """Of each DSO's P and Q: the mean over what is taken of its clusters, or else over their sizes."""
    found = {}
    for name, place in plan.problem.resources.clusters.items():
        own, live = state.attached[name], place >= 0
        sizes = complexes([one.size for one in own.equivalent.clusters])[live]
        weight = np.abs(plan.injection[place[live]].view(np.float64)) + 1e-9 * np.abs(sizes.view(np.float64)) + 1e-15
        if live.any() and (price := by_node[own.cluster_nodes[live]]).any():
            p, q = np.average(price.view(np.float64).reshape(-1, 2), 0, weight.reshape(-1, 2)).tolist()
            found[name] = p, q
    return found


@dataclass(frozen=True)
class UnlessAsGood:
    """Gives the present state, with the plan's prices, if the plan is hardly better.

    Each order for clusters brings a new equivalent, and that another plan. This ends it.
    """

    planner: Planner

    def __call__(self, problem: Problem, deadline: float) -> Plan:
        plan = self.planner(problem, deadline)
        if not (problem.resources.clusters and problem.point):
            return plan
        present = replace(
            plan, injection=problem.injection, point=problem.point.with_cures(plan.point.cures), is_present=True
        )
        is_broken = (present.worst > GOOD_ENOUGH).any()
        now, then = (one.cost + one.penalty * is_broken for one in (present, plan))
        least = (
            _WORTH_A_DISPATCH * (plan.turnover + plan.penalty * is_broken)
            + SHORT_MVA * problem.resources.lowest_price.real
        )
        return plan if now - then > least else present
