"""Delay, loss and outages, worked out on paper for a grid in which a line trips at 2.25 s."""

import numpy as np
import pandas as pd
import pytest

import flexloop
from flexloop.physical.links import Channel, Links
from flexloop.results.export import whole_grid
from tests.support.grids import joint_grid, solve, worst_excess, write_scenario

TRIP = '[time]\ninterval_s = 1\nsteps = 8\n[[events]]\nat_s = 2.25\nelement = "line.3"\nin_service = false\n'


def quiet_grid():
    """Within all limits, until one of the two lines from the slack trips and the other is overloaded."""
    net = joint_grid(wind_mw=50.0, max_i_ka=1.0)
    net.line.loc[[0, 3], "max_i_ka"] = 0.22
    net.bus.loc[:3, "max_vm_pu"] = 1.1
    return net


def run(folder, toml, net=None, profiles=None, **overrides):
    scenario = write_scenario(folder, net or quiet_grid(), toml + "\n[record]\nreport = false", profiles)
    return flexloop.run(scenario, folder / "run", overrides=overrides, overwrite=True)


def test_without_delay_a_trip_is_cleared_at_once(tmp_path):
    result = run(tmp_path, TRIP)
    assert result.steps.violated_uncontrolled.tolist() == [False] * 2 + [True] * 6
    assert result.summary["violation_s"] == 0
    net = solve(whole_grid(result, 2))
    assert not net.line.in_service[3]
    assert net.res_line.loading_percent[0] == pytest.approx(100, abs=0.5)


@pytest.mark.mosaik
def test_time_in_violation_is_the_sum_of_the_delays(tmp_path):
    """Measured at 2.25 s, heard at 2.65, decided at 2.85, received at 3.75 and in effect at 4.05: 1.8 s."""
    toml = "[links.measurements]\ndelay_s = 0.4\n[links.setpoints]\ndelay_s = 0.9\n[response]\ndelay_s = 0.3\n"
    result = run(tmp_path, TRIP + toml + "[controller]\ncomputing_s = 0.2")
    steps = result.steps
    assert steps.violation_s.tolist() == pytest.approx([0, 0, 0.75, 1, 0.05, 0, 0, 0])
    assert steps.violated.tolist() == [False, False, True, True, False, False, False, False]
    assert steps.time_to_clear_s.dropna().to_dict() == {4: 1.8}
    assert steps.measurement_age_s[2] == 0.4
    first = result.table("messages").query("link == 'setpoints'").iloc[0]
    assert (first.sent_s, first.arrived_s) == (2.85, 3.75)


def test_setpoint_on_its_way_is_not_corrected_twice(tmp_path):
    at_once = run(tmp_path, TRIP).steps.curtailed_mw[7]
    delayed = run(tmp_path, TRIP + "[links.setpoints]\ndelay_s = 3.0").steps
    assert at_once > 5
    assert delayed.curtailed_mw.tolist() == pytest.approx([0] * 5 + [at_once] * 3, abs=0.1)


def test_measured_computing_time_is_charged(tmp_path):
    result = run(tmp_path, TRIP + '[controller]\ncomputing_s = "measured"', **{"time.steps": 30})
    sent = result.table("messages").query("link == 'setpoints'").sent_s.iloc[0]
    assert 0 < sent - 2.25 <= result.steps.decision_ms[:4].sum() / 1000 + 0.002
    assert result.summary["violation_s"] >= sent - 2.25 - 1e-9


def test_stale_region_serves_up_to_its_age_and_then_the_dso_is_inflexible(tmp_path):
    toml = "[links.dso.bus3.regions]\noutages = [[1, 6]]\n[controller]\nmax_region_age_s = 3.0\n"
    result = run(tmp_path, TRIP + toml)
    assert result.steps.dsos_inflexible.tolist() == [0, 0, 0, 0, 1, 1, 0, 0]
    assert result.steps.region_age_s[:4].tolist() == [0, 1, 2.25, 3]
    lost = result.table("messages").query("lost")
    assert (lost.dso.unique().tolist(), lost.sent_s.tolist()) == (["bus3"], [1, 2, 3, 4, 5])
    assert lost.arrived_s.isna().all()
    assert result.summary["violation_s"] == 0


def test_dso_that_hears_nothing_holds_its_setpoint_for_a_time(tmp_path):
    toml = (
        "[prices.dso.bus3]\np_per_mwh = 1\n[links.dso.bus3.setpoints]\noutages = [[3.5, 99]]\n[response]\nhold_s = 2.5"
    )
    curtailed = run(tmp_path, TRIP + toml).table("dsos").query("dso == 'bus3'").curtailed_mw
    assert (curtailed > 5).tolist() == [False, False, True, True, True, False, False, False]  # last heard at 3 s


def test_setpoint_from_an_old_region_is_delivered_as_closely_as_possible(tmp_path):
    """The DSO's wind dies at 3 s, but the controller only knows its region of 0 s, and asks for some export."""
    times = pd.date_range("2026-03-01", periods=8, freq="1s")
    profiles = pd.DataFrame({f"sgen.{k}.p_mw": [2.0] * 3 + [0.0] * 5 for k in range(9, 17)}, times)
    net = quiet_grid()
    net.line.loc[0, "max_i_ka"] = 0.27
    toml = "[prices]\nlosses_per_mwh = 0\n[prices.dso.bus3]\np_per_mwh = 1\n[links.regions]\noutages = [[0.5, 99]]"
    state = run(tmp_path, TRIP + toml, net, profiles).table("dsos", [4]).set_index("dso").loc["bus3"]
    assert state.setpoint_p_mw < 5
    assert state.p_mw == pytest.approx(6.4, abs=0.1)  # its load
    assert not state.violated


def test_jitter_and_loss_repeat_from_their_seed_and_old_messages_never_win(tmp_path):
    toml = TRIP + "[links]\njitter_s = 2.5\nloss = 0.1\n"
    first, again, other = (
        (result := run(tmp_path, toml, **{"links.seed": seed, "time.steps": 14})).table("messages")
        for seed in (1, 1, 2)
    )
    pd.testing.assert_frame_equal(first, again)
    assert not first.arrived_s.equals(other.arrived_s)
    sent = other.query("kind == 'setpoint' and dso == 'bus3' and arrived_s < 14").sort_values("arrived_s")
    assert not sent.sequence.is_monotonic_increasing
    setpoints, states = result.table("setpoints").query("target == 'bus3'").set_index("sequence"), result.table("dsos")
    assert setpoints.q_mvar[sent.sequence].nunique() > 1
    for state in states.query("dso == 'bus3'").itertuples():
        if len(heard := sent.query(f"arrived_s < {state.step + 1}")):
            np.testing.assert_equal(state.setpoint_q_mvar, setpoints.q_mvar[heard.sequence.max()])


def test_links_keep_their_statistics_and_the_narrowest_setting_wins():
    settings = {"delay_s": 1, "jitter_s": 2, "loss": 0.25, "setpoints": {"delay_s": 5}, "dso": {"b": {"delay_s": 9}}}
    channel = Channel(Links.model_validate(settings))

    def delays(kind, dso):
        rows = [channel.send({"kind": kind, "dso": dso, "time_ms": 0, "sequence": k}, 0) for k in range(2000)]
        return pd.DataFrame(rows).arrived_s

    for kind, dso, least in [("region", "a", 1), ("setpoint", "a", 5), ("setpoint", "b", 9)]:
        seen = delays(kind, dso)
        assert [seen.min(), seen.mean(), seen.max()] == pytest.approx([least, least + 1, least + 2], abs=0.05)
        assert seen.isna().mean() == pytest.approx(0.25, abs=0.03)


def test_line_returns_loads_step_and_mv_lines_trip(tmp_path):
    events = [
        {"at_s": 1, "element": "line.3", "in_service": False},
        {"at_s": 2.5, "element": "line.3", "in_service": True},
        {"at_s": 3.5, "element": "load.0", "step_p_mw": 7.0},
        {"at_s": 3.5, "element": "load.1", "step_q_mvar": 0.5},
        {"at_s": 4.2, "element": "line.6", "in_service": False},
        {"at_s": 5.0, "element": "line.2", "in_service": False},
        {"at_s": 6.0, "element": "trafo.0", "in_service": False},
    ]
    result = run(tmp_path, "[time]\ninterval_s = 1\nsteps = 7", events=events)
    assert (result.steps.curtailed_mw > 1).tolist() == [False, True] + [False] * 5
    for step in range(3, 7):
        net = solve(whole_grid(result, step))
        assert (net.load.p_mw[0], net.load.q_mvar[1]) == (17, 0.75)
        assert np.less(worst_excess(net), [1e-3, 0.5]).all()
        np.testing.assert_allclose(result.table("dsos", [step]).p_mw, net.res_trafo.p_hv_mw.fillna(0), atol=2e-3)
    assert result.steps.unsupplied_buses.tolist() == [0] * 5 + [1] * 2


def test_profiles_are_interpolated_for_short_intervals(tmp_path):
    profiles = pd.DataFrame(
        {"load.0.p_mw": [10.0, 20.0]}, pd.to_datetime(["2026-03-01 00:00:00", "2026-03-01 00:00:04"])
    )
    result = run(tmp_path, "[time]\ninterval_s = 1\nsteps = 4", profiles=profiles)
    assert [whole_grid(result, step).load.p_mw[0] for step in (1, 3)] == [12.5, 17.5]


def test_faulty_events_are_refused(tmp_path):
    with pytest.raises(flexloop.InputError, match=r"events\[0\].*takes in_service"):
        run(tmp_path, "", events=[{"at_s": 1, "element": "line.3", "step_p_mw": 1}])
    with pytest.raises(flexloop.InputError, match=r"no line\.99"):
        run(tmp_path, "", events=[{"at_s": 1, "element": "line.99", "in_service": False}])
