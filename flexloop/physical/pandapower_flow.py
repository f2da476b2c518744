"""pandapower's power flow of the HV grid, with each DSO as an sgen."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp

from flexloop.arrays import Complexes, Floats
from flexloop.grid.controls import with_controls
from flexloop.grid.powerflow import TOLERANCE_MVA, Flow
from flexloop.grid.runpp import loading_percent, runpp, runpp_from, solve_net
from flexloop.grid.tables import Net, copied, with_switching
from flexloop.grid.units import Units

# These say how to solve a net and not what it is, and would clash with the arguments below.
_SOLVER_OPTIONS = ("algorithm", "init", "init_vm_pu", "init_va_degree", "only_v_results", "recycle")


class Results(NamedTuple):
    """By bus, and by rated branch. NaN marks what has no supply."""

    vm_pu: Floats
    va_degree: Floats
    loading_percent: Floats


class PandapowerFlow:
    def __init__(self, net: Net, terminals: Sequence[int]) -> None:
        self._given = copied(net)
        self._given.user_pf_options = {k: v for k, v in net.user_pf_options.items() if k not in _SOLVER_OPTIONS}
        added = pp.create_sgens(self._given, terminals, p_mw=0.0) if terminals else []
        self._units = Units.of(self._given)
        names = [*Units.of(net).names, *(f"sgen.{index}" for index in added)]
        self._order = np.argsort([self._units.position[name] for name in names])
        self.switch({}, {})

    def switch(
        self,
        in_service: Mapping[str, float],
        controls: Mapping[str, float],
        sources: Mapping[int, complex] | None = None,
    ) -> None:
        """`sources` has the voltage of further slack buses."""
        self._net, self._recyclable = with_controls(with_switching(self._given, in_service), controls), False
        if sources:
            self._net["ext_grid"] = self._net.ext_grid.copy()
            for bus, voltage in sources.items():
                pp.create_ext_grid(self._net, bus, abs(voltage), np.angle(voltage, deg=True))

    def solve(self, injection: Complexes, dsos: Complexes) -> Results | None:
        """Whatever was solved before plays no part."""
        self._write(injection, dsos)
        return self._results(solve_net(self._net))

    def opinions(self, injection: Complexes, dsos: Complexes, flow: Flow) -> Iterator[Results]:
        """Solutions with which to compare flexloop's own, the quickest to get first."""
        self._write(injection, dsos)
        tolerance = TOLERANCE_MVA / self._net.sn_mva  # pandapower takes it as per unit
        if self._recyclable and (results := self._run(recycle={"bus_pq": True, "trafo": False, "gen": False})):
            yield results
        if results := self._run(init="dc", tolerance_mva=tolerance):
            yield results
        # From there some grids do not converge, or only to a solution on the lower branch of the PV curve.
        is_doubtful = results is None or np.nanmin(results.vm_pu) < np.nanmin(flow.network.bus_vm_pu(flow.voltage))
        if is_doubtful and (
            results := self._results(runpp_from(self._net, flow.network, flow.voltage, tolerance_mva=tolerance))
        ):
            yield results

    def _write(self, injection: Complexes, dsos: Complexes) -> None:
        self._units.write(self._net, np.append(injection, dsos)[self._order])

    def _run(self, **options: Any) -> Results | None:
        return self._results(runpp(self._net, **options))

    def _results(self, solved: bool) -> Results | None:
        net, self._recyclable = self._net, False
        if not solved:
            return None
        # Recycling would keep the gens' P, and the Q limits that they once reached. With only slacks nothing is kept.
        gens_change = "gen" in self._units.table or any(
            map(net.user_pf_options.get, ("enforce_q_lims", "distributed_slack"))
        )
        self._recyclable = not gens_change and "V" in net._ppc["internal"]
        vm_pu, va_degree = net.res_bus[["vm_pu", "va_degree"]].to_numpy(float, copy=True).T
        return Results(vm_pu, va_degree, loading_percent(net))
