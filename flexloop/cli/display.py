"""What a run shows in the terminal."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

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
_TOTALS = {
    "violated": "Violated",
    "violation_s": "Violation, s",
    "deadline_missed": "Missed",
    "timeouts": "Timeouts",
    "frames_dropped": "Dropped",
}


@contextmanager
def watching(console: Console, study: Study) -> Iterator[Callable[[Row], None]]:
    """A progress bar; in real time also the state of the last interval, and the counts so far."""
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    progress, totals = Progress(*columns, console=console), Counter[str]()
    task = progress.add_task("Starting (the first run compiles for a minute)", total=study.inputs.steps)
    with Live(progress, console=console, refresh_per_second=4) as live:

        def watch(row: Row) -> None:
            progress.update(task, completed=row["step"] + 1, description=f"{row['time']:%Y-%m-%d %X}")
            if study.scenario.realtime:
                totals.update({key: row.get(key) or 0 for key in _TOTALS})
                live.update(Group(progress, _state(row, totals)))

        yield watch


def _state(row: Row, totals: Counter[str]) -> Table:
    def figure(key: str, form: str) -> str:
        return "-" if row.get(key) is None else form.format(row[key])

    verdict = Text("VIOLATED", "bold red") if row["violated"] else Text("within limits", "green")
    if row.get("insecure") and not row["violated"]:
        verdict = Text("not N-1 secure", "yellow")
    voltages = f"{figure('hv_min_vm_pu', '{:.3f}')}-{figure('hv_max_vm_pu', '{:.3f}')} pu"
    grid: list[tuple[str, str | Text]] = [
        ("HV grid", verdict),
        ("Voltage", voltages),
        ("Loading", figure("hv_max_loading_percent", "{:.1f} %")),
        ("Curtailed", figure("curtailed_mw", "{:.2f} MW")),
        ("Binding", Text(", ".join((row.get("binding") or ["-"])[:2]))),
    ]
    timings = [(label, figure(stage, "{:.1f} ms")) for stage, label in _STAGES.items()]
    counts = [(label, f"{totals[key]:.10g}") for key, label in _TOTALS.items()]
    table = Table("Now", "", "Last interval", "", "So far", "", box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
    for pairs in zip(grid, timings, counts, strict=True):
        table.add_row(*(cell for pair in pairs for cell in pair))
    return table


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
    if summary["steps_insecure"] is not None:
        limits.add_row("Intervals insecure", "", f"{summary['steps_insecure']} of {len(steps)}")
        if steps.outage_max_loading_percent.notna().any():
            limits.add_row("Highest loading after an outage", "", f"{steps.outage_max_loading_percent.max():.1f} %")
    limits.add_row("Time in violation", "", f"{summary['violation_s']:.10g} s")
    limits.add_row("Curtailed energy", "", f"{summary['curtailed_mwh']:.2f} MWh")
    if summary["reactive_mvarh"]:
        limits.add_row("Reactive energy", "", f"{summary['reactive_mvarh']:.2f} Mvarh")
    limits.add_row("Cost", "", f"{summary['cost']:.2f}")
    if summary["unserved_mwh"]:
        limits.add_row("Load not served", "", f"{summary['unserved_mwh']:.4g} MWh")
    limits.add_row("Iterations", "", f"{summary['mean_iterations']:.2f} mean, {summary['max_iterations']} at most")
    for label, key in (
        ("Tap moves", "tap_moves"),
        ("Shunt moves", "shunt_moves"),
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
