"""The whole grid in one step's final state."""

import numpy as np
import pandas as pd

from flexloop.errors import InputError
from flexloop.grid.profiles import Schedule
from flexloop.grid.tables import Net, with_switching
from flexloop.grid.units import Units
from flexloop.inputs.serialisation import read_net, read_profiles
from flexloop.results.folder import GRID, PROFILES, Run
from flexloop.results.outside import replace_outside_dsos


def whole_grid(run: Run, step: int) -> Net:
    """HV and MV as one pandapower net: the profiles' values, and over them setpoints, taps and switching."""
    states = [*run.table("grid", [step]).to_dict("records"), *run.table("dsos", [step]).to_dict("records")]
    if not states:
        raise InputError(f"--step: {run.path} holds {_held(run)}, not step {step}.")
    net = read_net(run.path / GRID)
    units = Units.of(net)
    profiles = read_profiles(run.path / PROFILES) if (run.path / PROFILES).exists() else None
    time = run.scenario["time"]
    power = Schedule(units, profiles, pd.Timestamp(time["start"]), time["interval_s"]).at(step)
    for state in states:
        if state["unit"] is None:  # simulated outside
            continue
        moved = np.array([units.position[name] for name in state["unit"]], np.int64)
        power[moved] = state["unit_p_mw"] + 1j * state["unit_q_mvar"]
        net = with_switching(net, dict(zip(state["switched"], state["switched_on"].tolist(), strict=True)))
        if "trafo" in state:
            net.trafo.loc[state["trafo"], "tap_pos"] = state["tap_pos"]
    units.write(net, power * units.sign)
    replace_outside_dsos(net, run, states)
    return net


def _held(run: Run) -> str:
    steps = run.steps.step
    return f"steps {steps.min()} to {steps.max()}" if len(steps) else "no finished step"
