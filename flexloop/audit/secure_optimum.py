"""The central optimum that also survives the run's outages. An outage enters the program once it proves to matter."""

from dataclasses import replace

import numpy as np

from flexloop.audit.interval import Interval, run_pandapower
from flexloop.audit.optimum import AfterOutage, CentralOptimum, Feed, Optimum
from flexloop.audit.outages import HvOutages, Trial
from flexloop.audit.ownership import Ownership
from flexloop.audit.resources import NoOptimumError, Resources
from flexloop.grid.local_control import LocalControl
from flexloop.grid.tables import copied
from flexloop.grid.units import Units
from flexloop.results.replay import Replay

_REACHED, _BROKEN = -1.0, 0.1  # tolerances
_MAX_ROUNDS = 8


class SecureOptimum:
    def __init__(self, replay: Replay, ownership: Ownership, optimum: CentralOptimum) -> None:
        self._replay, self._ownership, self._optimum = replay, ownership, optimum

    def solve(self, interval: Interval, resources: Resources, trial: Trial, *, reached: bool) -> Optimum:
        """`trial` is that of the recorded state, whose binding outages are the first in the program.

        With `reached`, the optimum may go as far beyond each limit as that state does.
        """
        replay, state = self._replay, interval.state
        recorded = HvOutages(replay, self._ownership, interval, state.net)
        case = interval.case.as_far_as_reached() if reached else interval.case
        allowed = trial.excess.clip(lower=0) if reached else 0.0

        def after_outage(name: str) -> AfterOutage:
            found = self._after(recorded, name, interval, resources)
            return replace(found, case=found.case.as_far_as_reached()) if reached else found

        after = {name: after_outage(name) for name in trial.worst_outages(_REACHED)}
        for _ in range(_MAX_ROUNDS):
            optimum = self._optimum.solve(case, resources, list(after.values()))
            replay.units.write(whole := copied(state.net), optimum.injection)
            if (
                not run_pandapower(whole)
                or (trial := HvOutages(replay, self._ownership, interval, whole).trial()).collapsing
            ):
                raise NoOptimumError("the grid collapses at the optimum, or after an outage there")
            trial = replace(trial, excess=trial.excess - allowed)
            if trial.worst_excess <= _BROKEN:
                return optimum
            if not (new := [name for name in trial.worst_outages(_BROKEN) if name not in after]):
                break
            after |= {name: after_outage(name) for name in new}
        raise NoOptimumError("IPOPT's dispatch is not secure in pandapower")

    def _after(self, outages: HvOutages, name: str, interval: Interval, resources: Resources) -> AfterOutage:
        case, units, buses = outages.case(name), self._replay.units, outages.net.bus.index
        is_there = np.isin(units.names, Units.of(outages.net).names) & (resources.node >= 0)
        node = np.where(is_there, case.bus_node[buses.get_indexer(units.bus)], -1)
        feeds = [
            Feed(
                before=int(interval.case.bus_node[terminal.position]),
                after=int(case.bus_node[buses.get_loc(terminal.bus)]),
                current=interval.case.current_into(interval.state.net, terminal.feeds),
                recorded=draw,
            )
            for dso, draw in outages.draws.items()
            for terminal in self._ownership.dsos[dso].terminals
        ]
        local = LocalControl.of(self._replay.net) if resources.followers else None
        if followers := local.followers(node, interval.capability.baseline) if local else None:
            followers = followers._replace(counted=resources.recorded[followers.unit])
        return AfterOutage(
            case, replace(resources, node=node, followers=followers), [feed for feed in feeds if feed.after >= 0]
        )
