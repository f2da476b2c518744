"""The offer of a DSO with several infeeds: an equivalent of its grid, with clusters of its units."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flexloop.agents.dso.fleet import Fleet
from flexloop.agents.dso.keys import Key
from flexloop.agents.dso.outlook import merit_order
from flexloop.agents.dso.relayed import Relayed
from flexloop.agents.dso.stakes import Stakes
from flexloop.agents.dso.tightening import spread_of
from flexloop.agents.equivalents import as_one, equivalent_of, in_state, pairs
from flexloop.agents.held import MOVED_MVA
from flexloop.agents.messages import MAX_MVA, Cluster, Draw, Outlook, Prospect, Spread
from flexloop.agents.virtual_storages import battery
from flexloop.arrays import Bools, Complexes, Floats
from flexloop.grid.forecasts import Uncertainty
from flexloop.grid.intertemporal import BaselineTrajectory
from flexloop.grid.powerflow import Flow
from flexloop.grid.prices import UnitPrices
from flexloop.grid.units import Capability, Units
from flexloop.regions.clusters import Clusters
from flexloop.regions.meshed_grid import FedGrid
from flexloop.regions.reduction import Reduction


@dataclass(frozen=True)
class Standing:
    """A state of the grid, and what its units can do in it."""

    grid: FedGrid
    flow: Flow
    bounds: Floats | None  # on that flow, as `Reduction` takes them
    injection: Complexes
    capability: Capability
    stakes: Stakes = field(default_factory=lambda: Stakes([]))  # their units follow the DSO's own


class MeshedOffer:
    """The inner nodes are those of the clusters, of the batteries, of the areas, and of the background, in that order.

    An area is where units that no cluster follows may change: later, or by the errors of their forecast.
    """

    def __init__(self, units: Units, prices: UnitPrices, count: int, fleet: Fleet | None = None) -> None:
        self._units, self._prices, self._count, self._fleet = units, prices, count, fleet

    def make(
        self, number: int, now: Standing, ahead: BaselineTrajectory | None = None, errors: Uncertainty | None = None
    ) -> tuple[dict[str, Any], Key]:
        """The fields of the `Offer`, and its key."""
        reduction, capability, first = (
            Reduction(now.grid, now.flow, now.bounds),
            now.capability,
            len(now.grid.terminals),
        )
        prices_of_all, below = now.stakes.prices_behind(self._prices), Relayed(now.stakes, reduction, ahead, errors)
        own = Clusters.of(
            capability, now.injection, prices_of_all, reduction.unit_part, reduction.unit_effects, self._count
        )
        storages = self._storages(reduction, ahead) | below.storages
        own_areas, area_reach = self._areas(reduction, ahead, errors)
        areas, area_reach = np.hstack([own_areas, below.areas]), np.append(area_reach, below.reach)
        moved_mw, first_battery = (capability.baseline - now.injection).real, len(own.size)
        sizes, prices = np.pad(-own.size, (0, len(storages))), np.pad(own.price, (0, len(storages))).tolist()
        taken = np.append(-own.size * own.taken, [moved_mw[shares > 0].sum() for shares, _ in storages.values()])
        seconds, rates = np.zeros(len(sizes)), now.stakes.ramps_behind(self._units.ramp_mw_per_s)
        # The clusters that share a unit also share its ramp.
        range_mw = np.bincount(own.unit, own.share * np.abs(own.size.real[own.cluster]), len(rates))
        np.maximum.at(seconds, own.cluster, (range_mw / rates)[own.unit] * (own.size.real[own.cluster] != 0))
        each = zip(pairs(sizes), prices, pairs(taken), seconds.tolist(), strict=True)
        clusters = [
            Cluster(node=node, size=size, price=(0, price) if size[1] else (price, 0), taken=amount, seconds=time_s)
            for node, (size, price, amount, time_s) in enumerate(each, first)
        ]
        patterns = np.column_stack([own.shares(len(moved_mw)), *(one for one, _ in storages.values()), areas])
        reach = np.concatenate([np.abs(own.size), [one for _, one in storages.values()], area_reach])
        circuit, voltage, injection = reduction.reduced(patterns, reach, 2 * first)
        injection[first : first + len(clusters)] += taken
        equivalent = in_state(equivalent_of(circuit), voltage, injection).model_copy(
            update={"clusters": clusters, "number": number}
        )
        fields: dict[str, Any] = {"equivalent": equivalent, "halfspaces": [], "baseline": _baseline(now)}
        count, first_below = len(self._units.names), first + len(clusters) + own_areas.shape[1]
        nodes = dict(enumerate(own_areas[:count].T > 0, first + len(clusters)))
        if ahead and self._fleet:
            places = dict(zip(storages, range(first_battery, len(clusters)), strict=True))
            fields["outlook"] = below.added_to(self._outlook(self._fleet, ahead, places, nodes), places, first_below)
        if errors:
            capping = {first + k: patterns[:count, k] > 0 for k in np.flatnonzero(own.size.real < 0).tolist()}
            fields["spreads"] = self._spreads(errors, capping, nodes) + below.spreads(first_below)
        is_q, baseline = own.size.imag[own.cluster] != 0, capability.baseline[own.unit]
        parts = {"unit": own.unit, "cluster": own.cluster, "share": own.share, "is_q": is_q}
        parts["baseline"] = np.where(is_q, baseline.imag, baseline.real)
        lists: dict[str, Any] = {name: one.tolist() for name, one in parts.items()}
        return fields, Key(**lists, sizes=pairs(sizes), places=[one.place for one in now.stakes.each])

    def _storages(self, reduction: Reduction, ahead: BaselineTrajectory | None) -> dict[str, tuple[Floats, float]]:
        """The units' shares in each battery, and its reach. One node cannot feed parts that are not connected."""
        found = {}
        for name, members in self._fleet.members.items() if self._fleet and ahead else ():
            assert self._fleet
            assert ahead
            unit, reach = self._fleet.intertemporal.unit[members], np.zeros(len(reduction.unit_part))
            reach[unit] = (ahead.less_mw + ahead.more_mw)[:, members].max(axis=0) + MOVED_MVA
            reach[reduction.unit_part < 0] = 0
            reach[reduction.unit_part != reduction.unit_part[reach.argmax()]] = 0
            if reach.any():
                found[name] = reach / reach.sum(), float(reach.sum())
        return found

    def _areas(
        self, reduction: Reduction, ahead: BaselineTrajectory | None, errors: Uncertainty | None
    ) -> tuple[Floats, Floats]:
        """The units' shares in each area, and by how much its power may change."""
        weight, change = np.zeros((2, len(self._units.names)))
        if ahead:
            baselines = np.array([one.baseline for one in ahead.capabilities])
            weight = np.mean([np.abs(one.high - one.low) for one in ahead.capabilities], axis=0) / 2
            weight, change = weight + np.abs(baselines).mean(axis=0), np.abs(baselines - baselines[0]).max(axis=0)
        if errors:
            weight += np.hypot(errors.common, errors.own)
        below = 0, len(reduction.unit_part) - len(weight)
        areas = reduction.areas(np.pad(self._units.is_sgen.astype(np.int64), below), np.pad(weight, below), self._count)
        return areas, np.pad(change, below) @ (areas > 0)

    def _outlook(
        self, fleet: Fleet, ahead: BaselineTrajectory, clusters: dict[str, int], areas: dict[int, Bools]
    ) -> Outlook:
        def prospect(own: Bools, then: Capability) -> Prospect:
            draw = (ahead.capabilities[0].baseline - then.baseline)[own].sum()
            above, below, prices = (
                (then.high - then.baseline)[own],
                (then.baseline - then.low)[own],
                self._prices.take(own),
            )
            less, more = merit_order(above.real, prices.rise), merit_order(below.real, prices.fall)
            q_reach = np.clip([above.imag.sum(), below.imag.sum()], 0, MAX_MVA)
            return Prospect(p_mw=draw.real, q_mvar=draw.imag, less=less, more=more, q_reach_mvar=tuple(q_reach))

        batteries = [
            battery(name, fleet.members[name], fleet.intertemporal, ahead, fleet.prices).model_copy(
                update={"cluster": k}
            )
            for name, k in clusters.items()
            if name in fleet.members
        ]
        by_node = {node: [prospect(own, then) for then in ahead.capabilities] for node, own in areas.items()}
        return Outlook(batteries=batteries, by_node=by_node)

    def _spreads(self, errors: Uncertainty, capping: dict[int, Bools], areas: dict[int, Bools]) -> list[Spread]:
        """An sgen's error arises at the node of the cluster that curtails it, and any other at that of its area."""
        units, left, found = self._units, errors.uncertain.copy(), []
        for node, members in (capping | areas).items():
            own = left & members & (units.is_sgen | (node in areas))
            left &= ~own
            for factor in np.unique(errors.factor[own]).tolist():
                alike = own & (errors.factor == factor)
                effect = -np.average(
                    (errors.direction * units.sign)[alike], weights=(errors.common + errors.own)[alike]
                )
                found.append(
                    spread_of(errors, alike, complex(effect), node in capping).model_copy(update={"node": node})
                )
        return found


def _baseline(now: Standing) -> Draw | None:
    flow = now.grid.solve(now.capability.baseline)
    return as_one(now.grid.terminals, now.grid.draws(flow)) if flow else None
