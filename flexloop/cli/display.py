"""What a run shows in the terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from flexloop.results.folder import Run
from flexloop.results.ledger import Row
from flexloop.scenarios.study import Study

_STAGES = {
    "regions_ms": "Regions",
    "decision_ms": "Controller",
    "grid_ms": "HV power flow",
    "wall_ms": "Whole interval",
    "lateness_ms": "Late start",
}


@contextmanager
def watching(console: Console, study: Study) -> Iterator[Callable[[Row], None]]:
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, refresh_per_second=4) as progress:
        task = progress.add_task("Starting (the first run compiles for a minute)", total=study.inputs.steps)
        yield lambda row: progress.update(task, completed=row["step"] + 1, description=f"{row['time']:%Y-%m-%d %X}")


def show_summary(run: Run) -> None:
    summary, steps = run.summary, run.steps
    limits = Table("", "Without control", "With control", box=box.SIMPLE_HEAD)
    limits.add_row(
        "Intervals violated", *(f"{summary[f'steps_violated{s}']} of {len(steps)}" for s in ("_uncontrolled", ""))
    )
    for label, column, extreme, form in (
        ("Highest voltage", "hv_max_vm_pu", "max", "{:.3f} pu"),
        ("Lowest voltage", "hv_min_vm_pu", "min", "{:.3f} pu"),
        ("Highest loading", "hv_max_loading_percent", "max", "{:.1f} %"),
    ):
        limits.add_row(label, *(form.format(steps[column + s].agg(extreme)) for s in ("_uncontrolled", "")))
    limits.add_row("Time in violation", "", f"{summary['violation_s']:.10g} s")
    limits.add_row("Curtailed energy", "", f"{summary['curtailed_mwh']:.2f} MWh")
    limits.add_row("Iterations", "", f"{summary['mean_iterations']:.2f} mean, {summary['max_iterations']} at most")
    for label, key in (
        ("Intervals with an MV violation", "steps_mv_violated"),
        ("Intervals without a power flow", "steps_not_converged"),
        ("Intervals at the time limit", "steps_time_limit"),
        ("Deadlines missed", "deadline_misses"),
        ("Timeouts", "timeouts"),
        ("Frames dropped", "frames_dropped"),
    ):
        if summary[key]:
            limits.add_row(label, "", str(summary[key]))
    timings = Table("Per interval, in ms", "p50", "p99", "max", box=box.SIMPLE_HEAD)
    for stage, spread in summary["timings"].items():
        timings.add_row(_STAGES[stage], *(f"{value:.1f}" for value in spread.values()))
    console = Console(markup=False, highlight=False)
    console.print(limits, timings)
    console.print(f"Run folder: {run.path}", soft_wrap=True)
