"""Without a horizon, a storage goes back to its owner's energy when the grid allows."""

import numpy as np
import pytest

from tests.support.chain import add_battery, chain, run, series

CHEAP = {'prices.element."storage.0".p_per_mwh': 10}


def soc_percent(result):
    rows = [*result.table("grid").soc_percent, *result.table("dsos").soc_percent]
    return np.concatenate(rows)


@pytest.mark.parametrize("bus", [3, 8], ids=["in the HV grid", "behind a DSO"])
def test_it_is_given_back_once_the_wind_has_dropped(tmp_path, bus):
    net = add_battery(chain(rating_ka=0.125), bus, max_e_mwh=10.0)
    result = run(tmp_path, net=net, profiles=series({"sgen.0.p_mw": [40, 40] + [0] * 5}), **CHEAP)
    charge = soc_percent(result)
    assert (charge[1] > 80, charge[-1]) == (True, pytest.approx(50, abs=0.5))
    assert (result.summary["verdict"], result.steps.storage_mwh.iloc[-1]) == ("within limits", 0)


@pytest.mark.parametrize("keys", [CHEAP, {}])
def test_nothing_is_curtailed_to_give_it_back(tmp_path, keys):
    """At 30 MW of wind the lines have room for 1 or 2 MW more."""
    net = add_battery(chain(rating_ka=0.125), 3, max_e_mwh=10.0)
    net.sgen["min_p_share"] = 0.9
    result = run(tmp_path, net=net, profiles=series({"sgen.0.p_mw": [40, 40] + [30] * 3}), **keys)
    assert result.summary["verdict"] == "within limits"
    assert result.steps.curtailed_mwh[2:].sum() < 0.01
    assert 50 < soc_percent(result)[-1] < soc_percent(result)[1] - 3
