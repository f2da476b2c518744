"""Units that take only a few caps."""

import itertools

import numpy as np
import pytest

from flexloop.agents import PlantSetpoints
from tests.support.bridged import bridged
from tests.support.chain import chain, run
from tests.support.feeder import agrees, final, long_feeder

SHARES = [0, 0.3, 0.6, 1]
STEPS = f"[flexibility.sgens]\np_steps = {SHARES}\nq_per_rated = 0"


def levels(net):
    return np.minimum(np.outer(net.sgen.sn_mva, SHARES), net.sgen.p_mw.to_numpy()[:, None])


def is_on_steps(net, seen):
    return np.isclose(seen.res_sgen.p_mw.to_numpy()[:, None], levels(net), atol=1e-3).any(axis=1).all()


@pytest.mark.parametrize("keys", [{}, {"grid.boundary_kv": 1}], ids=["behind a DSO", "in the TSO's grid"])
@pytest.mark.parametrize("rating_ka", [0.0386, 0.03])
@pytest.mark.parametrize("sizes", [[3, 3, 3, 3], [6, 1, 3, 2]])
def test_the_steps_come_as_near_as_they_allow_on_the_safe_side(tmp_path, keys, rating_ka, sizes):
    net = long_feeder(rating_ka)
    net.sgen["sn_mva"], net.sgen["p_mw"] = sizes, 0.9 * np.array(sizes)
    most_mw = final(run(tmp_path, "[flexibility]\nq_per_rated = 0", net, **keys)).res_sgen.p_mw.sum()
    best_mw = max(total for total in map(sum, itertools.product(*levels(net))) if total < most_mw - 0.1)
    result = run(tmp_path, STEPS, net, **keys)
    seen = final(result)
    assert (result.summary["verdict"], is_on_steps(net, seen), agrees(result)) == ("within limits", True, True)
    assert seen.res_sgen.p_mw.sum() > best_mw - 0.31


def test_a_cluster_does_not_lose_a_step_for_each_unit(tmp_path):
    net = bridged()
    net.sgen["sn_mva"] = net.sgen.p_mw
    free = run(tmp_path, "[flexibility]\nq_per_rated = 0", net).summary["curtailed_mwh"]
    result = run(tmp_path, STEPS, net)
    assert (result.summary["verdict"], is_on_steps(net, final(result))) == ("within limits", True)
    assert free - 0.01 < result.summary["curtailed_mwh"] < free + 0.3 * net.sgen.p_mw.max() / 4


def test_any_other_cap_gives_the_next_lower_step(tmp_path):
    class Cap:
        def decide(self, measurement, offers):
            return [] if measurement.applied else [PlantSetpoints(setpoints={"sgen.0": (23.0, None)})]

    assert final(run(tmp_path, STEPS, chain(), controller=Cap())).res_sgen.p_mw[0] == pytest.approx(12)
