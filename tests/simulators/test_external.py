"""A controller, DSOs and an HV grid outside the run."""

import contextlib
import json
import re

import jsonschema
import pytest

import flexloop
from flexloop.scenarios.loading import load_scenario
from flexloop.scenarios.runner import execute
from flexloop.scenarios.study import prepare
from flexloop.simulators.bridge.envelopes import schema
from tests.support.grids import joint_grid, solve, write_scenario
from tests.support.paths import DOCS, EXAMPLES
from tests.support.peers import addresses, example, scripted
from tests.support.processes import assert_same_results

pytestmark = pytest.mark.slow

EMULATED = {"emulate": True, "timeout_s": 60}
QUIET = {"record.report": False}
SCHEMA = json.loads((DOCS / "reference/messages.schema.json").read_text())


def conforms(frame, part):
    return jsonschema.Draft202012Validator({"$ref": f"#/$defs/{part}", "$defs": SCHEMA["$defs"]}).is_valid(frame)


def answering(messages):
    """A reply with the messages for each request. Like a peer that keeps restarting, it never counts on."""

    def reply(request):
        if request["end"] or (said := messages(request)) is None:
            return []
        return [
            {"sequence": request["sequence"], "messages": [{"time_ms": 10**15, "sequence": 0} | one for one in said]}
        ]

    return reply


def step_of(request):
    return request["time_ms"] // 900_000


def of_kind(request, kind):
    return [message for message in request["messages"] if message["kind"] == kind]


def test_schema_file_is_current():
    jsonschema.Draft202012Validator.check_schema(SCHEMA)
    assert json.loads(schema()) == SCHEMA, "Run: make reference"


@pytest.mark.parametrize("name", ["device.py", "controller.py"])
def test_example_programs_need_only_zmq(name):
    code = (EXAMPLES / name).read_text()
    assert re.findall(r"^(?:import|from) (\w+)", code, re.MULTILINE) == ["json", "sys", "zmq"]


def test_frames_in_the_docs_follow_the_schema():
    pages = "".join((DOCS / "how-to" / name).read_text() for name in ("hardware.md", "external-agents.md"))
    frames = [json.loads(text) for text in re.findall(r"```json\n(\{.*?)```", pages, re.DOTALL)]
    assert len(frames) >= 3
    assert all(conforms(frame, "Request" if "time_ms" in frame else "Answer") for frame in frames)


def test_emulated_agents_give_the_results_of_those_inside(windy_scenario, windy_run, tmp_path):
    external = {"controller": EMULATED, "grid": EMULATED, "dso": {"bus2": EMULATED}}
    hardware = [EMULATED | {"element": "sgen.0"}]
    run = flexloop.run(windy_scenario, tmp_path, overrides={"external": external, "hardware": hardware})
    for column in ("violated", "violated_uncontrolled", "iterations", "timeouts", "frames_dropped"):
        assert run.steps[column].tolist() == windy_run.steps[column].tolist()
    # Each of the two DSOs delivers to within 0.001 MVA, wherever its rounding takes it. The line is rated at 70 MVA.
    for column, accuracy in (("curtailed_mw", 1e-3), ("hv_max_vm_pu", 1e-5), ("hv_max_loading_percent", 0.2 / 70)):
        assert run.steps[column].tolist() == pytest.approx(windy_run.steps[column].tolist(), abs=accuracy)
    assert (tmp_path / "report.html").exists()


def test_emulated_agents_cope_with_delay_loss_and_events(busy, tmp_path):
    external = {"controller": EMULATED, "grid": EMULATED, "dso": {"bus3": EMULATED}}
    run = flexloop.run(busy[0], tmp_path, overrides={"external": external, "links.loss": 0, "time.steps": 5})
    assert run.summary.items() >= {"timeouts": 0, "frames_dropped": 0}.items()
    assert run.steps.violated[0]
    # Measurement, computing, setpoint and response each take their time.
    assert run.steps.time_to_clear_s.max() >= 0.7 + 0.9 + 0.7 + 1.1
    assert run.table("grid", [4]).switched[0].tolist() == ["line.3"]


def test_documented_controller_clears_an_overload(tmp_path):
    net = joint_grid()
    net.bus["max_vm_pu"] = net.bus.max_vm_pu.where(net.bus.vn_kv < 60, 1.2)
    assert solve(net).res_line.loading_percent.max() > 101
    where = addresses() | {"timeout_s": 30}
    with example("controller.py", where) as process:
        run = flexloop.run(write_scenario(tmp_path, net), tmp_path / "run", overrides={"external.controller": where})
        assert process.wait(30) == 0
    assert run.summary.items() >= {"steps_violated": 0, "steps_violated_uncontrolled": 1, "timeouts": 0}.items()
    assert 85 < run.steps.hv_max_loading_percent[0] <= 100


def test_controller_that_talks_nonsense_and_never_stops(windy_scenario, tmp_path):
    def orders(request):
        return [
            {"kind": "setpoint", "dso": "nobody"},
            {"kind": "setpoint", "dso": "bus3", "vm_pu": 0.01},
            {"kind": "plants", "setpoints": {"sgen.999": [0, 0]}},
            of_kind(request, "measurement")[0],
            {"kind": "setpoint", "dso": "bus3", "p_mw": -1e6, "q_mvar": 1e6},
            {"kind": "setpoint", "dso": "bus2", "p_mw": -1.0 - step_of(request), "q_mvar": 1.0},
            {"kind": "plants", "setpoints": {"sgen.0": [1e6, None], "load.0": [0, 0]}},
        ]

    where = addresses() | {"timeout_s": 30}
    with scripted(where, answering(orders)) as heard:
        overrides = {"external.controller": where, "time.steps": 2, "controller.max_iterations": 2}
        run = flexloop.run(windy_scenario, tmp_path, overrides=overrides | QUIET)
    assert (run.steps.iterations.tolist(), run.steps.frames_dropped.tolist()) == ([2, 2], [8, 8])
    assert run.table("dsos").query("dso == 'bus2'").p_mw.tolist() == pytest.approx([-1, -2], abs=0.01)
    assert not run.table("dsos").violated.any()
    assert all(conforms(request, "Request") for request in heard)
    assert [message["kind"] for message in heard[1]["messages"]] == ["region", "region", "measurement"]
    measurement = heard[1]["messages"][-1]
    assert (measurement["units"]["sgen.0"][0], measurement["units"]["load.0"]) == (5, [10, 2])
    assert measurement["applied"] == measurement["dsos"]["bus2"]["applied"] == heard[0]["sequence"]
    assert heard[-1]["end"]


BOX = [[-1, 0, 0, 30], [2, 0, 0, 0], [0, 1, 0, 5], [0, -1, 0, 5]]  # -30 <= P <= 0, |Q| <= 5


def box_dso(region=lambda request: {}):
    """Would export 30 MW, and does as it is told. It sends its draw and its region at every opportunity."""
    state = {"p_mw": -30.0, "q_mvar": 0.0, "applied": None}

    def messages(request):
        for order in of_kind(request, "setpoint"):
            p_mw = -30.0 if order["p_mw"] is None else order["p_mw"]
            state.update(p_mw=p_mw, q_mvar=order["q_mvar"] or 0.0, applied=order["sequence"])
        draw = {"p_mw": [state["p_mw"], 0, 0], "q_mvar": [state["q_mvar"], 0, 0], "uncontrolled_p_mw": [-30, 0, 0]}
        offer = {"kind": "region", "dso": "bus3", "baseline": {"p_mw": -30, "q_mvar": 0, "vm_pu": 1}, "halfspaces": BOX}
        exchange = {"kind": "exchange", "dso": "bus3", "vm_pu": 1.0, "applied": state["applied"]} | draw
        return [exchange, offer | region(request)]

    return messages


def test_dso_outside_is_dispatched_within_its_region(windy_scenario, tmp_path):
    where, reply = addresses() | {"timeout_s": 30}, answering(box_dso())
    with scripted(where, reply) as heard:
        overrides = {"external.dso.bus3": where, "prices.dso.bus3.p_per_mwh": 1, "time.steps": 3}
        run = flexloop.run(windy_scenario, tmp_path, overrides=overrides)
    state = run.table("dsos", [2]).set_index("dso").loc["bus3"]
    assert run.summary.items() >= {"steps_violated": 0, "timeouts": 0, "frames_dropped": 0}.items()
    assert -29 < state.p_mw <= 1e-6
    assert (state.p_mw, state.curtailed_mw) == pytest.approx((state.setpoint_p_mw, state.p_mw + 30))
    assert {terminal["settled"] for request in heard for terminal in of_kind(request, "terminal")} == {True}
    assert all(conforms(request, "Request") for request in heard)
    assert all(conforms(answer, "Answer") for answer in reply(heard[0]))
    assert (heard[-1]["end"], of_kind(heard[-1], "setpoint")[0]["p_mw"]) == (True, None)


def test_dso_with_faulty_regions_counts_as_inflexible(tmp_path):
    line = [[-30, 0], [-20, 0], [-10, 0]]
    faults = [
        {"halfspaces": [*BOX, [1, 0, 0, -40]]},
        {"halfspaces": BOX[:3]},
        {"halfspaces": [[0, 0, 0, 0]]},
        {"halfspaces": [*BOX, [0, 0, 1, 0.1]]},
        {"dso": "bus2"},
        {"baseline": None},
        {"slices": [{"vm_pu": 1.0, "boundary": line}] * 2},
    ]
    odd = [
        {"slices": [{"vm_pu": 1.0, "boundary": line}]},
        {"slices": [{"vm_pu": 1.0, "boundary": []}, {"vm_pu": 1.1, "boundary": line[:1]}], "baseline": None},
        {"halfspaces": [*BOX, [0, 0, 1, 0.6]]},
        {"halfspaces": [[1e6 * a for a in row] for row in BOX], "baseline": {"p_mw": 900, "q_mvar": 0, "vm_pu": 0}},
        {"halfspaces": []},
    ]
    cases, where = faults + odd, addresses() | {"timeout_s": 30}
    scenario = write_scenario(tmp_path, joint_grid(), f'[time]\nsteps = {len(cases)}\n[controller]\nmethod = "milp-3d"')
    with scripted(where, answering(box_dso(lambda request: cases[step_of(request)]))):
        run = flexloop.run(
            scenario, tmp_path / "run", overrides={"external.dso.bus3": where, "controller.max_iterations": 2}
        )
    steps = run.steps[: len(faults)]
    assert (steps.frames_dropped > 0).all()
    assert (steps.dsos_inflexible == 1).all()
    assert not steps.violated.any()
    assert run.summary["complete"]


def test_dso_that_wavers_or_falls_silent_wedges_nothing(windy_scenario, tmp_path):
    def messages(request):
        draw = {"p_mw": [-10 - request["sequence"] % 2, 0, 0], "q_mvar": [0, 0, 0], "band_pu": 0, "starting": True}
        drawn.extend(draw["p_mw"][:1] if step_of(request) == 0 else [])
        if step_of(request) == 1:
            draw["p_mw"] = [1e6, 1e6, 1e6]
        return [{"kind": "exchange", "dso": "bus3", "vm_pu": 0.9, "applied": 2**60} | draw]

    where, drawn = addresses() | {"timeout_s": 30}, []
    absent = addresses() | {"timeout_s": 0.01, "start_timeout_s": 0}
    with scripted(where, answering(messages)):
        overrides = {"external.dso": {"bus3": where, "bus2": absent}, "time.steps": 2, "controller.method": "none"}
        run = flexloop.run(windy_scenario, tmp_path, overrides=overrides | QUIET)
    p_mw = run.table("dsos").pivot(index="step", columns="dso", values="p_mw")
    assert p_mw.bus3[0] == p_mw.bus3[1] in drawn
    assert p_mw.bus2.tolist() == pytest.approx([8 * 0.8 - 7 * 2 - 1, 8 * 0.8 - 7 * 2 - 2])  # its units, without losses
    assert run.steps.timeouts.tolist() == [1, 1]
    assert run.steps.converged.tolist() == [False, True]  # its draw never settles in the first


def measuring(request):
    """A grid of its own: line 1 carries what is fed in behind it, and 50 MW is its limit."""
    (given,) = request["messages"]
    flow = given["units"]["sgen.0"][0] - sum(p_mw for p_mw, _ in given["dsos"].values())
    return {
        "kind": "measurement",
        "vm_pu": {"2": 1.03, "3": 1.04},
        "loading_percent": {"line.1": 2 * flow},
        "units": {},
        "dsos": {},
    }


def test_grid_outside_is_judged_and_controlled_by_its_own_measurement(windy_scenario, windy_run, tmp_path):
    def messages(request):
        return [measuring(request) | ({"vm_pu": {"77": 1.0}} if step_of(request) == 2 else {})]

    where = addresses() | {"timeout_s": 30}
    with scripted(where, answering(messages)) as heard:
        run = flexloop.run(windy_scenario, tmp_path, overrides={"external.grid": where, "time.steps": 3})
    assert windy_run.steps.curtailed_mw[1] == pytest.approx(0, abs=1e-3)
    assert run.steps.curtailed_mw[1] > 10
    assert run.steps.hv_max_loading_percent[1] <= 100.5
    assert (run.steps.hv_max_vm_pu == 1.04).all()
    assert run.table("dsos", [1]).vm_pu.tolist() == [1.03, 1.04]
    # A measurement that is dropped: the last one holds, and the controller is not made to act on it.
    assert run.steps.frames_dropped.tolist() == [0, 0, 1]
    assert (run.steps.hv_max_loading_percent[2], run.steps.iterations[2]) == (run.steps.hv_max_loading_percent[1], 0)
    assert sum(step_of(request) == 1 for request in heard) == 1 + run.steps.iterations[1]
    assert all(conforms(request, "Request") for request in heard)


def test_run_with_external_agents_resumes(windy_scenario, tmp_path):
    def stop(row):
        if row["step"] == 1:
            raise flexloop.RunError("stop")

    def orders(request):
        applied = of_kind(request, "measurement")[0]["dsos"]["bus3"]["applied"]
        return [] if step_of(request) == 0 or applied else [{"kind": "setpoint", "dso": "bus3", "p_mw": -3.0}]

    runs, dso = [], box_dso()
    for folder, watch, messages in [("whole", None, box_dso()), ("broken", stop, dso), ("broken", None, dso)]:
        controller, grid, own = (addresses() | {"timeout_s": 30} for _ in range(3))
        external = {"controller": controller, "grid": grid, "dso": {"bus3": own}}
        study = prepare(load_scenario(windy_scenario, {"external": external, "time.steps": 3} | QUIET))
        with (
            scripted(controller, answering(orders)),
            scripted(grid, answering(lambda request: [measuring(request)])),
            scripted(own, answering(messages)),
            contextlib.suppress(flexloop.RunError),
        ):
            runs.append(execute(study, tmp_path / folder, resume=True, watch=watch))
    assert_same_results(*runs)
    assert runs[1].table("dsos").query("dso == 'bus3'").p_mw.tolist() == [-30, -3, -3]


def test_emulated_agents_can_join_a_run_under_way(windy_scenario, windy_run, tmp_path):
    def stop(row):
        raise flexloop.RunError("stop")

    overrides = {"external": {"controller": EMULATED, "dso": {"bus3": EMULATED}}, "time.steps": 3}
    with pytest.raises(flexloop.RunError, match="stop"):
        execute(prepare(load_scenario(windy_scenario, overrides | QUIET)), tmp_path, watch=stop)
    run = flexloop.run(out=tmp_path, resume=True)
    assert run.summary.items() >= {"steps_violated": 0, "timeouts": 0, "frames_dropped": 0}.items()
    assert run.steps.curtailed_mw[2] == pytest.approx(windy_run.steps.curtailed_mw[2], rel=0.02)
