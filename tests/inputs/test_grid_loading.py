"""What loading makes of attached files, switches, options and gens, and what it says of them."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import flexloop
from flexloop import InputError
from flexloop.audit.auditor import Auditor
from flexloop.grid.network import Network
from flexloop.grid.split import split
from flexloop.grid.start import flat_start
from flexloop.inputs.grids.prepare import prepared
from flexloop.results.export import whole_grid
from tests.support.bus_branch import (
    _quick_converters,  # noqa: F401
    branch,
    bus,
    equations,
    gen,
    script,
    uncontrolled,
)
from tests.support.chain import chain, run
from tests.support.grids import NO_REPORT, joint_grid, load, mv_grid, solve, write_scenario

pytestmark = pytest.mark.usefixtures("_quick_converters")


def attached(folder, mv, hv=None):
    pp.to_json(mv, str(folder / "mv.json"))
    return write_scenario(folder, hv or split(joint_grid(0)).tso, '[[grid.mv]]\nfile = "mv.json"\nbus = 3\n')


@pytest.mark.parametrize(
    ("of_hv", "of_mv"),
    [
        ({}, {"voltage_depend_loads": False}),
        ({"voltage_depend_loads": False}, {}),
        ({}, {"consider_line_temperature": True}),
    ],
)
def test_an_attached_file_keeps_its_options_and_its_frequency(of_hv, of_mv, tmp_path):
    hv, mv = split(joint_grid(0)).tso, mv_grid()
    mv.load[["const_z_p_percent", "const_z_q_percent"]], mv.line["temperature_degree_celsius"] = 100.0, 80.0
    hv["user_pf_options"], mv["user_pf_options"], mv["f_hz"] = of_hv, of_mv, 60
    joined = solve(load(attached(tmp_path, mv, hv)).net).res_bus.vm_pu
    mv.ext_grid["vm_pu"] = joined[3]
    np.testing.assert_allclose(joined.loc[1001:], solve(mv).res_bus.vm_pu[1:], atol=1e-8)


def test_an_option_that_cannot_be_kept_is_noted(tmp_path):
    mv = mv_grid()
    pp.set_user_pf_options(mv, trafo_model="pi")
    assert (
        "mv1: its power flow option trafo_model is pi, but the HV grid's t holds." in load(attached(tmp_path, mv)).notes
    )


def test_start_values_among_the_options(tmp_path):
    net = joint_grid()
    pp.set_user_pf_options(net, init_vm_pu=1.02, init_va_degree="dc", algorithm="nr")
    run = flexloop.run(write_scenario(tmp_path, net), tmp_path / "run", overrides=NO_REPORT)
    assert run.steps.hv_max_vm_pu_uncontrolled[0] == pytest.approx(
        solve(joint_grid()).res_bus.vm_pu[:4].max(), abs=2e-3
    )
    assert run.steps.status[0] == "cleared"


@pytest.mark.parametrize("controllable", [False, True])
def test_enforced_q_limits_hold_for_sgens_as_in_pandapower(controllable):
    net = joint_grid()
    net.sgen.loc[0, ["min_q_mvar", "max_q_mvar", "controllable"]] = 5.0, 9.0, controllable
    pp.set_user_pf_options(net, enforce_q_lims=True)
    np.testing.assert_allclose(np.abs(uncontrolled(prepared(net))[0]), solve(net).res_bus.vm_pu, atol=1e-7)


def test_stored_voltages_serve_as_a_start_only_while_they_fit():
    net = solve(prepared(joint_grid()))
    expected = uncontrolled(net)[0]
    np.testing.assert_allclose(flat_start(network := Network.of(net))[network.bus_node], expected, atol=1e-7)
    net.res_bus["va_degree"] = 0.0
    np.testing.assert_allclose(uncontrolled(net)[0], expected, atol=1e-7)


def test_a_run_keeps_to_the_ratings_of_switches(tmp_path):
    net = joint_grid(max_i_ka=1.0)
    pp.create_switch(net, 3, 2, "l", in_ka=0.1)
    pp.create_switch(net, 4, 0, "t", in_ka=0.15)
    pp.create_switch(net, 1, 1, "l", in_ka=2.0)
    pp.create_switch(net, 1, pp.create_bus(net, 110), "b", in_ka=0.1)
    path = write_scenario(tmp_path, net)
    exported = whole_grid(flexloop.run(path, tmp_path / "run", overrides=NO_REPORT), 0)
    assert solve(exported).res_switch.loading_percent[:2].between(90, 100.5).all()
    assert exported.line.df[1] == 1
    assert "switch 3: in_ka is not watched" in " ".join(load(path).notes)


def test_a_tap_that_pandapower_makes_no_number_of_is_refused():
    net = mv_grid()
    buses = [0, *pp.create_buses(net, 2, [20, 10])]
    pp.create_transformer3w(net, *buses, "63/25/38 MVA 110/20/10 kV", tap_pos=2, tap_at_star_point=True, index=4)
    net.trafo3w[["tap_changer_type", "tap_step_degree", "tap_step_percent"]] = "Ideal", 2.0, np.nan
    with pytest.raises(InputError, match="trafo3w 4: pandapower gets no usable number"):
        flexloop.Dso(net)


@pytest.mark.parametrize(("hv_kv", "feeder_kv"), [(135, 12.66), (13.8, 0), (0.208, 23)])
def test_textbook_feeder_on_a_textbook_grid(hv_kv, feeder_kv, tmp_path):
    """The feeder pins its slack to 1 pu by its limits, and one case gives no voltage at all."""
    grid = {"bus": [bus(1, 3, kv=hv_kv), bus(2, 1, 20, 5, kv=hv_kv)], "gen": [gen(1)], "branch": [branch(1, 2)]}
    head = [*bus(1, 3, kv=feeder_kv)[:-2], 1.0, 1.0]
    feeder = {"bus": [head, bus(2, 1, 4, 2, kv=feeder_kv)], "gen": [gen(1, vm=1)], "branch": [branch(1, 2, 0.5, 0.4)]}
    for name, case in (("grid", grid), ("feeder", feeder)):
        (tmp_path / f"{name}.m").write_text(script(case))
    text = '[grid]\nfile = "grid.m"\n[[grid.mv]]\nfile = "feeder.m"\nbus = 1\n'
    (tmp_path / "s.toml").write_text(text + "transformer = { sn_mva = 10, vk_percent = 8 }")
    row = flexloop.run(tmp_path / "s.toml", tmp_path / "run", overrides=NO_REPORT).table("dsos").iloc[0]
    joint = grid | {"bus": [*grid["bus"], bus(3), bus(4, 1, 4, 2)]}
    joint["branch"] = [branch(1, 2), branch(2, 3, 0, 0.8, tap=1 + 0.015 * row.tap_pos[0]), branch(3, 4, 0.5, 0.4)]
    assert (row.mv_max_vm_pu, row.mv_min_vm_pu) == pytest.approx(np.abs(equations(joint)[2:]), abs=1e-5)
    assert (row.has_region, row.mv_max_vm_pu) == (True, pytest.approx(1, abs=0.012))


def test_faults_in_a_transformers_table_are_named(tmp_path):
    with pytest.raises(InputError, match=r"grid.mv\[0\].transformer.vk_percent: this key is required"):
        load(attached(tmp_path, mv_grid()), {"grid.mv.0.transformer": {"sn_mva": 10}})


def test_a_power_station_behind_its_transformer_goes_on_holding_the_voltage(tmp_path):
    net = joint_grid()
    pp.create_transformer(net, 2, machine := pp.create_bus(net, 20), "25 MVA 110/20 kV")
    pp.create_gen(net, machine, 10.0, vm_pu=1.03)
    inputs = load(write_scenario(tmp_path, net))
    assert (inputs.parts.tso.gen.bus.tolist(), list(inputs.parts.dsos)) == ([machine], ["bus2", "bus3"])


def test_mv_gens_give_q_within_their_limits(tmp_path):
    net = joint_grid()
    pp.create_gen(net, 17, 3.0, vm_pu=1.06, min_q_mvar=-1.5, max_q_mvar=1.5, index=5, name="CHP")
    profiles = pd.DataFrame({"gen.5.p_mw": [2.0]}, pd.to_datetime(["2026-01-01"]))
    path = write_scenario(tmp_path, net, profiles=profiles)
    assert list(load(path, {"grid.mv_gens": "fixed"}).parts.dsos) == ["bus2"]
    run = flexloop.run(path, tmp_path / "run", overrides=NO_REPORT)
    assert (run.table("dsos").has_region.tolist(), run.steps.violated[0]) == ([True, True], False)
    unit = solve(whole_grid(run, 0)).sgen.set_index("name").loc["CHP"]
    assert unit.p_mw == pytest.approx(2)
    assert -1.5 <= unit.q_mvar <= 1.5
    rules = {
        "flexibility.sgens.min_p_share": 0.2,
        'flexibility.element."gen.chp".max_q_mvar': 1,
    }
    assert load(path, rules).net.sgen.iloc[-1][["min_p_share", "max_q_mvar"]].tolist() == [1, 1]


def test_a_gen_follows_its_profile_through_a_run(tmp_path):
    net = joint_grid(0)
    pp.create_gen(net, 1, 99.0, vm_pu=1.05)
    profiles = pd.DataFrame({"gen.0.p_mw": [10.0, 60.0]}, pd.date_range("2026-01-01", periods=2, freq="15min"))
    run = flexloop.run(write_scenario(tmp_path, net, profiles=profiles), tmp_path / "run", overrides=NO_REPORT)
    for step, p_mw in enumerate(profiles["gen.0.p_mw"]):
        exported = solve(whole_grid(run, step))
        assert exported.res_gen.p_mw[0] == p_mw
        assert run.steps.hv_max_loading_percent[step] == pytest.approx(
            exported.res_line.loading_percent[:4].max(), abs=0.02
        )


@pytest.mark.parametrize(
    ("boundary_kv", "sgens", "note"),
    [
        (10, slice(None), "To have DSOs, set grid.boundary_kv between two of the grid's levels (110, 20 kV)"),
        (60, slice(0), "The grid has no flexibility: no sgen, load or storage can be moved. Add sgens, or let loads"),
        (60, slice(9), "DSO bus3: no flexibility"),
    ],
)
def test_no_dso_and_no_flexibility_are_said_with_what_to_set(boundary_kv, sgens, note):
    net = joint_grid()
    net["sgen"] = net.sgen.iloc[sgens]
    assert note in " ".join(split(net, boundary_kv).notes)


def test_values_of_what_is_out_of_service_are_nobodys_concern(tmp_path):
    net = chain(rating_ka=0.12)
    expected = run(tmp_path, net=net).summary
    pp.create_gen(net, 2, np.nan, vm_pu=0.0, in_service=False)
    pp.create_sgen(net, 5, np.nan, np.inf, sn_mva=-1, min_p_mw=5, max_p_mw=1, controllable=True, in_service=False)
    net.sgen.loc[net.sgen.in_service, "controllable"] = True
    pp.create_load(net, pp.create_bus(net, np.nan, in_service=False), np.nan, in_service=False)
    pp.create_shunt(net, 1, np.nan, in_service=False)
    summary = run(tmp_path, net=net).summary
    assert (summary["verdict"], summary["cost"]) == ("within limits", pytest.approx(expected["cost"]))


@pytest.mark.parametrize("keys", [{}, {"power_flow.solver": "pandapower"}])
def test_grid_on_which_pandapower_needs_a_better_start(tmp_path, keys):
    """One winding has next to no reactance, and the rated voltages are not those of the buses."""
    net = chain(rating_ka=0.6)
    net.ext_grid.loc[0, "bus"] = top = pp.create_bus(net, 380)
    sizes = 400, 120, 30, 350, 350, 50, 21, 7, 9.99, 0, 0, 0, 0, 0
    pp.create_transformer3w_from_parameters(net, top, 0, pp.create_bus(net, 30), *sizes)
    with pytest.raises(pp.LoadflowNotConverged):
        pp.runpp(net, init="dc", numba=False)
    result = run(tmp_path, net=net, **keys)
    assert result.steps.converged[0]
    assert [one.disagreements for one in Auditor(result, optimum=False).outcomes([0])] == [[]]
