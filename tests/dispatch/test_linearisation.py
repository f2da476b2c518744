"""The program's rows and predictions, against differences of the AC power flow."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from flexloop.dispatch.highs import Model
from flexloop.dispatch.limits import Limits
from flexloop.dispatch.problem import OwnControls, Problem
from flexloop.dispatch.program import Program
from flexloop.dispatch.resources import Resources
from flexloop.dispatch.security import Contingencies
from flexloop.grid.controls import Controls
from flexloop.grid.prices import UnitPrices
from flexloop.grid.security import Security
from flexloop.grid.sensitivities import losses_mw
from flexloop.grid.topology import Topology
from flexloop.grid.units import Units
from flexloop.inputs.grids.prepare import prepared
from flexloop.simulators import split
from tests.support.ring import ring_grid, with_every_control


def with_gens(q_max=None, **remote):
    net = split(ring_grid(wind_mw=60.0)).tso
    pp.create_load(net, 3, 20.0, 5.0, const_z_p_percent=40.0, const_i_q_percent=70.0)
    pp.create_gens(net, [4, 2], 10.0, 1.02, min_q_mvar=-(q_max or 500), max_q_mvar=q_max or 500, **remote)
    net.user_pf_options = {"enforce_q_lims": True}
    return prepared(net), [], np.empty(0)


def with_distributed_slack():
    net, *rest = with_gens(slack_weight=2.0)
    net.user_pf_options["distributed_slack"] = True
    return net, *rest


GRIDS = {
    "controls": with_every_control,
    "gens": with_gens,
    "gens at their limits": lambda: with_gens(q_max=2.0),
    "distributed slack": with_distributed_slack,
    "remote": lambda: with_gens(regulated_bus=3, regulated_vm_pu=1.01),
}


def problem_of(net, kinds, setting):
    """With a resource at each node."""
    outages = [f"{table}.{k}" for table in ("line", "trafo", "gen") for k in net[table].index]
    topology, units = (
        Topology(net, {}, Controls.of(net, kinds), Security(outages=outages, max_vm_pu=1.2)),
        Units.of(net),
    )
    size, own = topology.network.size, None
    none = np.zeros(size, complex)
    resources = Resources(np.arange(size), none, none - 9 - 9j, none + 9 + 9j, UnitPrices.flat(1 + 1j, size))
    if kinds:
        own = OwnControls(topology.sensitivities, setting, setting, setting, np.ones((2, len(setting))))
    background = topology.network.gather(topology.network.unit_node, units.power * units.sign)
    return Problem(topology, background, resources, Limits.of(topology), none, None, own, 1.0).starting_at(none)


def changes(problem):
    """Of the injections at random, and then of each control by a step."""
    rng, size = np.random.default_rng(0), len(problem.injection)
    yield 0.1 * (rng.normal(size=size) + 1j * rng.normal(size=size)), 0 * problem.setting
    for step in np.diag(problem.controls.controls.step) if problem.controls else ():
        yield problem.injection, step


@pytest.mark.parametrize("grid", GRIDS)
def test_rows_and_predictions_are_those_of_the_power_flow(grid):
    problem = problem_of(*GRIDS[grid]())
    point, own = problem.point, problem.controls
    outages = Contingencies(problem, problem.injection, point)
    assert len(outages) == len(point.flows) - 1 > 3
    for move, steps in changes(problem):
        model, setting = Model(), problem.setting + steps
        there = own and replace(own, low=setting - 1e-9, high=setting + 1e-9)
        interval = Program(problem, model).add(problem.injection, point, move, move, there, None)
        values, base = model.solve(60), interval.base
        up, down = (problem.solve(way * move, problem.setting + way * steps, point) for way in (1, -1))
        phasors = [[one.network.monitored.matrix @ one.voltage for one in side.flows] for side in (up, down)]
        change = np.subtract(*phasors) / 2
        counts = problem.limits.rated[1] < 1e8
        for case, rows in ((base, slice(1)), (outages.cases(base), slice(1, None))):
            kept, turn = np.flatnonzero(counts[rows]), np.exp(-1j * np.angle(case.phasors))
            expected = pytest.approx((change[rows].ravel() * turn).real[kept], rel=0.01, abs=2e-3 + 0.02 * steps.any())
            assert ((case.predict(values) - case.phasors) * turn).real[kept] == expected
            assert case.component(kept, turn[kept].conj()).at(values) - np.abs(case.phasors[kept]) == expected
        losses = [losses_mw(one.flow.network, one.flow.voltage) for one in (up, down, point)]
        assert values[interval.losses] - losses[2] == pytest.approx((losses[0] - losses[1]) / 2, rel=0.02, abs=1e-4)
