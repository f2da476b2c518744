"""The central optimum that also survives the run's outages. An outage enters the program once it proves to matter."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from flexloop.agents.settings import ControllerSettings, Response
from flexloop.arrays import Complexes
from flexloop.audit.equations import Equations
from flexloop.audit.interval import Interval, run_pandapower
from flexloop.audit.optimum import AfterOutage, CentralOptimum, Curative, Feed, Optimum
from flexloop.audit.outages import HvOutages, Trial, recorded_cures
from flexloop.audit.ownership import Ownership
from flexloop.audit.resources import NoOptimumError, Resources
from flexloop.grid.dso_transformers import with_room
from flexloop.grid.local_control import LocalControl
from flexloop.grid.security import Security
from flexloop.grid.split import with_one
from flexloop.grid.tables import RATED_BRANCHES, copied
from flexloop.grid.units import Units
from flexloop.physical.links import Links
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
        case = self._with_room(interval)
        case = case.as_far_as_reached() if reached else case
        allowed = trial.excess.clip(lower=0) if reached else 0.0

        def after_outage(name: str) -> AfterOutage:
            found = self._after(recorded, name, recorded.case(name), interval, resources)
            return replace(found, case=found.case.as_far_as_reached()) if reached else found

        after = {name: after_outage(name) for name in trial.worst_outages(_REACHED)}
        cured = list(self._cured(recorded, trial, interval, case, resources))
        for _ in range(_MAX_ROUNDS):
            optimum = self._optimum.solve(case, resources, [*cured, *after.values()])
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

    def _with_room(self, interval: Interval) -> Equations:
        """The DSOs' transformers have the limits that keep them secure."""
        net, security = copied(interval.state.net), Security.model_validate(self._replay.run.scenario["security"])
        for part in self._replay.parts.dsos.values():
            own = copy.copy(part)
            own.update({table: net[table].loc[part[table].index] for table in RATED_BRANCHES})
            for table in RATED_BRANCHES:
                net[table].update(with_room(own, security)[table].get("max_loading_percent", pd.Series()))
        utilisation = Equations.of(net, solved=False, constant_wards=[]).utilisation
        return replace(interval.case, utilisation=utilisation)

    def _cured(
        self, outages: HvOutages, trial: Trial, interval: Interval, case: Equations, resources: Resources
    ) -> Iterator[AfterOutage]:
        """Those whose cure has no room left in the run. The others are taken to have one, so no optimum is too dear."""
        cures, lasting, below = recorded_cures(interval.state.grid), trial.lasting, self._below(case)
        lasting = lasting.where(np.broadcast_to(outages.is_temporary, lasting.shape)) if len(lasting) else lasting
        for name, excess in lasting.max(axis=1).items():
            if excess > _REACHED and not (name in cures and cures[name].excess < _REACHED):
                after = outages.cured_case(name, cures[name].controls if name in cures else {})
                seconds = outages.duration_s[lasting.loc[name] > _REACHED].min()
                reach = self._reach(seconds)
                cure = Curative(reach, below) if reach.any() else None
                yield replace(self._after(outages, name, after, interval, resources), cure=cure)

    def _reach(self, seconds: float) -> Complexes:
        replay, scenario = self._replay, self._replay.run.scenario
        links, response = Links.model_validate(scenario["links"]), Response.model_validate(scenario["response"])
        computing_s = ControllerSettings.model_validate(scenario["controller"]).fixed_computing_s
        delay_s = partial(links.through(replay.parts.below).cure_delay_s, response, computing_s)
        left_s = np.full(len(replay.units.names), seconds - delay_s(None))
        for name, area in self._ownership.dsos.items():
            top = name
            while top in replay.parts.parent:
                top = replay.parts.parent[top]
            left_s[area.units] = seconds - delay_s(top)
        reach = np.zeros(len(left_s), np.complex128)
        reach.real[left_s > 0], reach.imag[left_s > 0] = (left_s * replay.units.ramp_mw_per_s)[left_s > 0], np.inf
        return reach

    def _below(self, case: Equations) -> Equations:
        alone = [self._ownership.dsos[name].buses for name in with_one(self._replay.parts.all_terminals)]
        upper = case.bus_node[~np.any([np.zeros(len(case.bus_node), np.bool_), *alone], axis=0)]
        is_above = np.isin(np.arange(case.size), upper)
        own = abs(case.utilisation) @ ~is_above > 0
        return replace(
            case,
            slack=np.flatnonzero(is_above),
            pv=case.pv[:0],
            pv_q_range=case.pv_q_range[:0],
            slack_weight=0 * case.slack_weight,
            setpoint_pu=np.abs(case.voltage),
            utilisation=case.utilisation[own],
        )

    def _after(
        self, outages: HvOutages, name: str, case: Equations, interval: Interval, resources: Resources
    ) -> AfterOutage:
        units, buses = self._replay.units, outages.net.bus.index
        is_there = np.isin(units.names, Units.of(outages.net).names) & (resources.node >= 0)
        is_there &= np.array(units.names) != name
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
