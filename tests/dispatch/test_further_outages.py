"""Outages of gens, of plants and of the DSOs' transformers, against pandapower."""

import pandapower as pp
import pytest

from flexloop.audit.auditor import Auditor
from tests.support.chain import chain, run, switch
from tests.support.feeder import agrees, final
from tests.support.grids import solve


def without(net, name):
    table, index = name.split(".")
    net[table].loc[int(index), "in_service"] = False
    return solve(net)


def town(is_distributed):
    """Without gen 0 or sgen 0, the lines to it are overloaded unless gen 1 gives more."""
    net = chain(dsos=0, wind_mw=45, rating_ka=0.2)
    net.load.loc[0, "p_mw"], net.sgen["q_mvar"] = 150.0, 0.0
    bounds = {"min_p_mw": 0, "max_p_mw": 100, "min_q_mvar": -200, "max_q_mvar": 200}
    pp.create_gen(net, 1, 50, 1.0, slack_weight=2.0, **bounds)
    pp.create_line(net, 1, far := pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1), 20, net.line.std_type[0])
    pp.create_gen(net, far, 10, 1.0, slack_weight=0.1, **bounds)
    pp.set_user_pf_options(net, distributed_slack=is_distributed)
    return net


@pytest.mark.parametrize("is_distributed", [False, True])
@pytest.mark.parametrize("outage", ["gen.0", "sgen.0"])
def test_the_plan_survives_the_loss_of_a_unit(tmp_path, outage, is_distributed):
    net = town(is_distributed)
    net.gen.loc[0, "slack_weight"] *= outage == "gen.0"
    result = run(tmp_path, f'[security]\noutages = ["{outage}"]', net)
    step, loading = result.steps.iloc[0], without(final(result), outage).res_line.loading_percent.max()
    assert (step.insecure_uncontrolled, result.summary["verdict"], agrees(result)) == (True, "secure", True)
    assert (step.outage_max_loading_percent, loading) == pytest.approx((loading, 100), abs=0.1)


def test_a_gen_that_is_no_unit_is_lost_too_and_a_slack_is_left_out(tmp_path):
    net = town(is_distributed=True)
    pp.create_gen(net, 0, 0, 1.02)
    result = run(
        tmp_path, '[security]\noutages = ["gen.0", "gen.2"]\n[controller]\nmethod = "none"\ncontrols = []', net
    )
    loading = without(net, "gen.0").res_line.loading_percent.max()
    assert result.steps.outage_max_loading_percent[0] == pytest.approx(loading, abs=0.01)
    assert (result.table("grid").outages_left_out[0].tolist(), agrees(result)) == (["gen.2"], True)


def two_transformers(parallel=False):
    net = chain(dsos=1, rating_ka=1)
    net.line.loc[2, "parallel"], net.line.loc[3:, "max_i_ka"], net.trafo["sn_mva"] = 2, 1, 8.0
    if parallel:
        net.trafo["parallel"] = 2
    else:
        net.trafo.loc[1] = net.trafo.loc[0]
    return net


@pytest.mark.parametrize("parallel", [False, True])
def test_a_dso_keeps_its_transformers_secure(tmp_path, parallel):
    result = run(tmp_path, '[security]\noutages = "all"', two_transformers(parallel))
    seen, (outcome,) = final(result), Auditor(result, optimum=True).outcomes([0])
    seen.trafo["parallel"] = 1
    loading = (solve(seen) if parallel else without(seen, "trafo.1")).res_trafo.loading_percent[0]
    assert (result.summary["verdict"], result.summary["steps_insecure_uncontrolled"]) == ("secure", 1)
    assert (90 < loading < 100.5, result.summary["outages_tried"], outcome.disagreements) == (True, 5 - parallel, [])
    assert outcome.gap.run.curtailed_mw == pytest.approx(outcome.gap.optimum.curtailed_mw, rel=0.02)


def test_load_that_one_transformer_cannot_carry_is_insecure(tmp_path):
    net = two_transformers()
    net.load.loc[1, "p_mw"], net.sgen.loc[1:, "p_mw"] = 9.0, 0.0
    result = run(tmp_path, '[security]\noutages = ["trafo.1"]', net)
    assert (result.summary["verdict"], result.table("dsos").outages_failed[0].tolist()) == ("insecure", ["trafo.1"])
    assert (result.summary["steps_mv_violated"], agrees(result)) == (0, True)


def test_a_transformer_without_a_second_is_left_out_and_may_carry_all(tmp_path):
    result = run(tmp_path, '[security]\noutages = "all"', two_transformers(), events=[switch(0, element="trafo.1")])
    assert (result.summary["outages_left_out"], result.table("dsos").outages_left_out[0].tolist()) == (1, ["trafo.0"])
    assert final(result).res_trafo.loading_percent[0] == pytest.approx(100, abs=0.5)
