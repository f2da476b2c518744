"""The whole grid in one step's final state."""

from flexloop.errors import InputError
from flexloop.grid.tables import Net
from flexloop.results.folder import Run
from flexloop.results.replay import Replay


def whole_grid(run: Run, step: int) -> Net:
    """HV and MV as one pandapower net: the profiles' values, and over them setpoints, controls and switching."""
    if step not in run.steps.step.array:
        raise InputError(f"--step: {run.path} holds {_held(run)}, not step {step}.")
    return next(Replay(run).states([step])).net


def _held(run: Run) -> str:
    steps = run.steps.step
    return f"steps {steps.min()} to {steps.max()}" if len(steps) else "no finished step"
