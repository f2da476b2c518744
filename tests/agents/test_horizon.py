"""Storages, shiftable loads and ramps, planned over the horizon."""

from collections import defaultdict

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import flexloop
from flexloop.agents import Battery, Outlook, Prospect
from flexloop.agents.dso.outlook import MultiPeriodOffer
from flexloop.agents.virtual_storages import share
from flexloop.results.export import whole_grid
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.study import prepare
from tests.support.chain import FREE_LOSSES, RECTANGLES, add_battery, chain, run, series
from tests.support.grids import solve, worst_excess, write_scenario
from tests.support.multi_period import least_curtailment_mwh
from tests.support.processes import assert_same_results, stop_after

pytestmark = pytest.mark.slow

WIND = [10, 15, 20, 30, 38, 40, 40, 36, 20, 15]  # the lines from the slack carry up to 30 MW of it
SUN = [0.3, 0.4, 0.5, 1, 1.2, 1.25, 1.2, 1, 0.5, 0.3]
CHEAP = "[prices.type.battery]\np_per_mwh = 5\n[dsos.taps]\nautomatic = false\n"
HV = [(3, 8, 6)]  # bus, MW and MWh
BEHIND_A_DSO = [(5, 2, 1), (6, 1, 2), (7, 3, 1.5), (7, 1.5, 0.4), (6, 0.5, 1.5), (9, 1, 0.5)]


def grid(batteries=(), rating_ka=0.12, trafo_percent=100.0, **columns):
    net = chain(rating_ka=rating_ka)
    net.line["max_loading_percent"], net.trafo["max_loading_percent"] = 100.0, trafo_percent
    for bus, p_mw, e_mwh in batteries:
        add_battery(net, bus, min_p_mw=-p_mw, max_p_mw=p_mw, max_e_mwh=e_mwh, type="battery", **columns)
    return net


def weather(net, sun=1.0):
    return series({"sgen.0.p_mw": WIND} | {f"sgen.{k}.p_mw": 4 * np.array(sun) for k in net.sgen.index[1:]})


def ahead(folder, net, profiles, horizon=10, toml=CHEAP, **overrides):
    return run(folder, toml, net, profiles, **{"controller.horizon": horizon}, **overrides)


def powers(result, element, scheduled):
    """An element's P at each interval's end."""
    rows = pd.concat([result.table(name, columns=["step", "unit", "unit_p_mw"]) for name in ("grid", "dsos")])
    moved = rows.explode(["unit", "unit_p_mw"]).query("unit == @element")
    p_mw = np.zeros(len(result.steps)) + scheduled
    p_mw[moved.step] = moved.unit_p_mw
    return p_mw


def soc_percent(result):
    return np.concatenate(result.table("grid").soc_percent)


def assert_cleared(result):
    assert result.summary["steps_violated"] == result.summary["steps_mv_violated"] == 0


@pytest.mark.parametrize(
    ("net", "sun"),
    [
        (lambda: grid(HV), 1.0),
        (lambda: grid([(3, 8, 4)], efficiency_percent=90), 1.0),
        (lambda: grid(BEHIND_A_DSO, efficiency_percent=96), 1.0),
        (lambda: grid([(5, 2, 1), (7, 1, 0.8)], 0.13, trafo_percent=40.0), SUN),
    ],
    ids=["hv", "lossy", "behind DSOs", "behind a DSO's own bottleneck"],
)
def test_curtailment_is_that_of_a_central_optimum(tmp_path, net, sun):
    """The optimum has every unit in every interval. The plan has regions, and a linear model of later intervals."""
    net = net()
    profiles = weather(net, sun)
    result = ahead(tmp_path, net, profiles, **FREE_LOSSES)
    assert_cleared(result)
    assert result.summary["curtailed_mwh"] == pytest.approx(least_curtailment_mwh(net, profiles), rel=0.015)
    assert worst_excess(solve(whole_grid(result, 5)))[1] < 0.5


def test_a_battery_makes_room_never_cycles_to_burn_energy_and_goes_back(tmp_path):
    net = grid([(3, 8, 4)], efficiency_percent=80, **{"self-discharge_percent_per_day": 24})
    result = ahead(tmp_path, net, weather(net))
    p_mw, soc = powers(result, "storage.0", 0), soc_percent(result)
    congested = result.steps.violated_uncontrolled
    assert soc[congested.idxmax() - 1] < 1
    assert soc.max() > 99.5
    assert (p_mw[congested] > -1e-3).all()
    assert soc[-1] == pytest.approx(50 * np.exp(-0.01 * 2.5), abs=0.5)
    stored_mwh = 0.25 * np.where(p_mw > 0, 0.8 * p_mw, p_mw / 0.8)
    assert 0.04 * soc == pytest.approx(0.04 * np.append(50, soc[:-1]) * np.exp(-0.0025) + stored_mwh, abs=0.003)
    blind = ahead(tmp_path, net, weather(net), horizon=1)
    assert blind.summary["curtailed_mwh"] - result.summary["curtailed_mwh"] == pytest.approx(2 / 0.8, rel=0.05)


def test_stored_energy_sets_the_price_while_nothing_is_curtailed(tmp_path):
    """A MWh more costs 5 to charge, and 6 as it is still owed at the end. In one that runs full, it is curtailed."""
    for e_mwh, price in ((40, 11), (4, 100)):
        net = grid([(3, 20, e_mwh)], soc_percent=0.0)
        result = ahead(tmp_path, net, weather(net)[4:])
        rows = result.table("settlement", [0]).set_index("party")
        assert result.steps.curtailed_mw[0] < 0.01
        assert rows.marginal_per_mwh["storage.0"] == pytest.approx(price, rel=0.1)


def test_an_owners_schedule_is_followed_where_the_grid_allows(tmp_path):
    schedule = [4, 4, 4, 4, -8, -8, -8, -8]  # more than it holds, either way
    result = ahead(tmp_path, grid(HV, rating_ka=0.3), series({"storage.0.p_mw": schedule}), horizon=3)
    assert powers(result, "storage.0", schedule) == pytest.approx([4, 4, 4, 0, -8, -8, -8, 0])
    assert result.summary["cost"] == 0


def test_it_fills_before_a_peak_of_load_and_is_not_left_drained(tmp_path):
    net = grid([(1, 8, 4)], rating_ka=0.08)
    net.sgen[["p_mw", "sn_mva"]] = 0.0
    result = ahead(tmp_path, net, series({"load.0.p_mw": [5, 5, 5, 32, 32, 5, 5, 5, 5]}), horizon=4)
    assert_cleared(result)
    soc = soc_percent(result)
    assert soc[2] - soc[4] > 50  # more than it began with
    assert soc[-2:] == pytest.approx(50, abs=0.5)


@pytest.mark.parametrize("load", [0, 1], ids=["hv", "behind a DSO"])
def test_a_shifted_load_gets_all_its_energy(tmp_path, load):
    net = grid()
    net.load.loc[0, "bus"], own_mw = 2, net.load.p_mw[load]
    toml = f'[flexibility.element."load.{load}"]\nshift_mwh = 0.3\nmax_p_mw = 4\n[prices.element."load.{load}"]\n'
    shifted = ahead(tmp_path, net, weather(net), toml=toml + "p_per_mwh = 5")
    assert_cleared(shifted)
    ahead_mwh = 0.25 * np.cumsum(powers(shifted, f"load.{load}", own_mw) - own_mw)
    assert (ahead_mwh.min(), ahead_mwh.max(), ahead_mwh[-1]) == pytest.approx((-0.3, 0.3, 0), abs=0.005)
    curtailed_mwh = shifted.summary["curtailed_mwh"]
    assert ahead(tmp_path, net, weather(net), 1, "").summary["curtailed_mwh"] - curtailed_mwh == pytest.approx(
        0.6, abs=0.04
    )


@pytest.mark.parametrize("table", ["sgen", "gen"])
def test_a_slow_plant_is_lowered_in_time(tmp_path, table):
    net = grid(rating_ka=0.17)
    net.sgen = net.sgen.assign(controllable=False, min_p_mw=0.0)
    if table == "gen":
        net.sgen.loc[0, "p_mw"] = 0.0
        pp.create_gen(net, 3, 40.0, 1.03, min_p_mw=0, max_p_mw=40, min_q_mvar=-20, max_q_mvar=20)
    toml = f'[flexibility.element."{table}.0"]\nramp_mw_per_min = 0.2\n'
    profiles = series({"load.0.p_mw": [9, 9, 9, 9, 0, 0, 9, 9, 9]}) * 2
    # Later intervals do not foresee what a higher voltage would save.
    controls = {"controller.controls": ["gens"], "prices.gen_vm_move": 1e6} if table == "gen" else RECTANGLES
    profiles["load.0.p_mw"] -= 14
    late = ahead(tmp_path, net, profiles, 1, toml, **controls)
    assert late.steps.violated[4]
    assert np.abs(np.diff(powers(late, f"{table}.0", 40))).max() == pytest.approx(3, abs=1e-3)
    result = ahead(tmp_path, net, profiles, 5, toml, **controls)
    assert_cleared(result)
    p_mw = powers(result, f"{table}.0", 40)
    assert p_mw[4] < 35
    assert result.steps.hv_max_loading_percent[4] > 98.5
    # A later interval that is overloaded keeps 1 % of the lines' rating in reserve.
    aim_mw = p_mw[4] - 0.01 * 2 * 0.17 * 3**0.5 * 110
    assert p_mw[:4] == pytest.approx(np.minimum(aim_mw + 3 * np.array([4, 3, 2, 1]), 40), abs=0.1)
    assert np.abs(np.diff(p_mw)).max() < 3 + 1e-6
    assert p_mw[-1] == 40
    moves_mw = np.diff(p_mw, prepend=40)
    on_the_way_mwh = (moves_mw * np.abs(moves_mw) / 12 / 2).sum()  # triangles, at 12 MW an hour
    paid = (10 if table == "gen" else 100) * (0.25 * (40 - p_mw).sum() + on_the_way_mwh)
    assert result.summary["cost"] == pytest.approx(paid + 100 * result.summary["losses_change_mwh"], rel=0.01)


def test_slow_ders_behind_a_dso_are_lowered_in_time(tmp_path):
    net = grid(rating_ka=0.17)
    net.sgen = net.sgen.assign(controllable=False, min_p_mw=0.0)
    profiles = series({"load.0.p_mw": [4, 4, 4, 4, -19, 4]})
    result = ahead(tmp_path, net, profiles, 5, "[flexibility.type.PV]\nramp_mw_per_min = 0.04")
    assert_cleared(result)
    p_mw = np.array([powers(result, f"sgen.{k}", 4) for k in range(1, 7)])
    assert np.abs(np.diff(p_mw)).max() < 0.6 + 1e-6
    assert p_mw[:, 2].sum() < 23


@pytest.mark.parametrize("method", ["lp", "milp-2d"])
def test_room_is_made_for_what_an_outage_would_overload(tmp_path, method):
    net, keys = grid([*HV, (5, 2, 1)], rating_ka=0.24), {"security.outages": "all", "controller.method": method}
    result = ahead(tmp_path, net, weather(net), **keys)
    assert (result.summary["steps_insecure"], result.summary["steps_violated_uncontrolled"]) == (0, 0)
    assert (soc_percent(result)[2], soc_percent(result).max()) == pytest.approx((0, 100), abs=0.5)


def test_with_delays_and_losses_a_resumed_run_is_the_same_run(tmp_path):
    net = grid([*HV, *BEHIND_A_DSO], efficiency_percent=95)
    toml = "[links]\ndelay_s = 4\njitter_s = 3\nloss = 0.1\n[controller]\nhorizon = 6\n[record]\nreport = false\n"
    toml += '[flexibility.element."sgen.1"]\nramp_mw_per_min = 0.05\n[flexibility.element."load.4"]\nshift_mwh = 0.2\n'
    scenario = write_scenario(tmp_path, net, CHEAP + toml + "max_p_mw = 2", weather(net))
    whole = flexloop.run(scenario, tmp_path / "whole")
    assert_cleared(whole)
    assert whole.summary["curtailed_mwh"] < 0.5  # of 8 MWh without storages
    study = prepare(load_scenario(scenario, {}))
    for step in (1, 4, 7):
        stop_after(study, tmp_path / "broken", step)
    assert_same_results(flexloop.run(out=tmp_path / "broken", resume=True), whole)


class Spy:
    def decide(self, measurement, offers):
        self.messages = [measurement, *offers.values()]
        return []


def test_the_tso_sees_a_few_nameless_batteries_and_without_a_horizon_none(tmp_path):
    net, spy = grid([(5 + k % 3, 0.2, 0.02 * 2**k) for k in range(12)]), Spy()
    run(tmp_path, CHEAP + "[controller]\nhorizon = 4", net, weather(net)[:1], spy)
    batteries = spy.messages[1].outlook.batteries
    assert len(batteries) <= 4
    assert "storage" not in spy.messages[1].model_dump_json()
    assert sum(one.room_mwh[0] for one in batteries) == pytest.approx(net.storage.max_e_mwh.sum() / 2)
    run(tmp_path, "", net, weather(net)[:1], spy)
    assert not any(one.outlook for one in spy.messages)


@pytest.mark.parametrize(
    "outlook",
    [
        None,
        Outlook(),
        Outlook(
            batteries=[
                Battery(name="x", less_mw=[], more_mw=[3], less_per_mwh=0, more_per_mwh=0, gain=(0, 0), room_mwh=[1])
            ],
            prospects=[Prospect(p_mw=0, q_mvar=0), Prospect(p_mw=-9e5, q_mvar=0)],
        ),
    ],
    ids=["a released peer", "empty", "ragged and untrue"],
)
def test_the_grid_is_cleared_whatever_the_dsos_tell_of_the_future(tmp_path, monkeypatch, outlook):
    monkeypatch.setattr(MultiPeriodOffer, "outlook", lambda *_: (outlook, []))
    net = grid(HV)
    result = ahead(tmp_path, net, weather(net)[:6], 6)
    assert_cleared(result)
    assert powers(result, "storage.0", 0)[-1] > 5


@pytest.mark.parametrize(
    ("event", "leads"),
    [
        ({}, [0, 1, 4, 6]),
        ({"element": "line.6", "in_service": False}, list(range(7))),
        ({"element": "sgen.1", "step_p_mw": -1}, list(range(7))),
    ],
    ids=["nothing new", "a switching", "other powers"],
)
def test_a_dso_works_out_again_what_is_near_or_has_changed(tmp_path, monkeypatch, event, leads):
    worked, period, net = defaultdict(list), MultiPeriodOffer._period, grid(BEHIND_A_DSO, rating_ka=1.0)

    def noted(self, t, *more):
        worked[len(self._fleet.intertemporal.unit)].append(t)
        return period(self, t, *more)

    monkeypatch.setattr(MultiPeriodOffer, "_period", noted)
    assert_cleared(ahead(tmp_path, net, weather(net, 0.5), 7, events=[event | {"at_s": 900}] * bool(event)))
    assert worked[5][: 7 + len(leads) + 1] == [*range(7), *leads, 0]
    assert worked[1][:12] == [*range(7), 0, 1, 4, 6, 0]


def test_units_that_last_longest_go_first():
    reach_mw, left_mwh = np.array([1.0, 2.0, 1.0, 0.0]), np.array([4.0, 2.0, 1.0, 9.0])
    assert share(0.5, reach_mw, left_mwh, 0.25) == pytest.approx([0.5, 0, 0, 0])
    assert share(2.5, reach_mw, left_mwh, 0.25) == pytest.approx([1, 1, 0.5, 0])
    assert share(9.0, reach_mw, left_mwh, 0.25) == pytest.approx(reach_mw)


@pytest.mark.parametrize(
    ("toml", "said"),
    [
        ("[flexibility.sgens]\nshift_mwh = 1", "shift_mwh is for a load"),
        ("[flexibility.loads]\np_per_rated = 1", "p_per_rated is for a storage"),
        ("[flexibility.loads]\nshift_mwh = 1", "could never catch up"),
        ("[controller]\nhorizon = 0", "controller.horizon"),
        ("[controller]\nhorizon = 4", "storage.0 cost so much"),
    ],
)
def test_check_says_what_cannot_work(tmp_path, cli, toml, said):
    _, out, err = cli("check", write_scenario(tmp_path, grid(HV), toml))
    assert said in " ".join((out + err).split())
