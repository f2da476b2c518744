"""What a run shows in the terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import pandas as pd
from rich import box
from rich.console import Console, Group
from rich.live import Live
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from flexloop.cli.terminal import Terminal
from flexloop.results.folder import RunFolder
from flexloop.results.ledger import Row
from flexloop.results.summary import Summary, Tally, extreme, summarise
from flexloop.results.verdict import SPENT, TIMES, has_mv_violations, judge, judges_security, worth_showing
from flexloop.results.why.ranking import bottlenecks, curtailed_mwh, headline
from flexloop.results.why.titles import Titles
from flexloop.results.wording import number
from flexloop.scenarios.study import Study

_STAGES = {
    "regions_ms": "Regions",
    "decision_ms": "Controller",
    "grid_ms": "HV power flow",
    "wall_ms": "Whole interval",
    "lateness_ms": "Late start",
}
_TOTALS = {
    "steps_violated": "Violated",
    "violation_s": "Violation, s",
    "deadline_misses": "Missed",
    "timeouts": "Timeouts",
    "frames_dropped": "Dropped",
}
_CASES = "_uncontrolled", ""
_STYLES = {"good": "green", "warn": "yellow", "bad": "bold red"}


@contextmanager
def watching(console: Console, study: Study, earlier: Summary | None) -> Iterator[Callable[[Row], None]]:
    """A progress bar; in real time also the last interval's state, and the run so far with its `earlier` part."""
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    progress, interval_s = Progress(*columns, console=console), study.scenario.time.interval_s
    task = progress.add_task("Starting (the first run compiles for a minute)", total=study.inputs.steps)
    tally = Tally(earlier or summarise(pd.DataFrame(), study.inputs.steps, interval_s), interval_s)
    with Live(progress, console=console, refresh_per_second=4) as live:

        def watch(row: Row) -> None:
            progress.update(task, completed=row["step"] + 1, description=f"{row['time']:%Y-%m-%d %X}")
            if study.scenario.realtime:
                tally.add(row)
                live.update(Group(progress, _Status(row, tally)))

        yield watch


@dataclass(frozen=True)
class _Status:
    """It is worked out when it is drawn, and not for every interval."""

    row: Row
    tally: Tally

    def __rich__(self) -> Group:
        verdict = judge(summary := self.tally.summary())
        return Group(_state(self.row, summary), Text(verdict.headline, _STYLES[verdict.tone]))


def _state(row: Row, totals: Summary) -> Table:
    def figure(key: str, form: str) -> str:
        return "-" if row.get(key) is None else form.format(row[key])

    verdict = Text("VIOLATED", "bold red") if row["violated"] else Text("within limits", "green")
    if row.get("insecure") and not row["violated"]:
        verdict = Text("not N-1 secure", "yellow")
    elif row["unmeasured_s"] and not row["violated"]:
        verdict = Text("not known", "yellow")
    voltages = f"{figure('hv_min_vm_pu', '{:.3f}')}-{figure('hv_max_vm_pu', '{:.3f}')} pu"
    grid: list[tuple[str, str | Text]] = [
        ("HV grid", verdict),
        ("Voltage", voltages),
        ("Loading", figure("hv_max_loading_percent", "{:.1f} %")),
        ("Curtailed", figure("curtailed_mw", "{:.2f} MW")),
        ("Binding", ", ".join((row.get("binding") or ["-"])[:2])),
    ]
    timings = [(label, figure(stage, "{:.1f} ms")) for stage, label in _STAGES.items()]
    counts = [(label, f"{totals[key]:.10g}") for key, label in _TOTALS.items()]
    table = Table("Now", "", "Last interval", "", "So far", "", box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
    for pairs in zip(grid, timings, counts, strict=True):
        table.add_row(*(cell for pair in pairs for cell in pair))
    return table


def show_summary(run: RunFolder) -> None:
    summary, steps = run.summary, run.steps
    limits = Table("", "Without control", "With control", box=box.SIMPLE_HEAD)
    secured = judges_security(summary)
    counts = [("Intervals violated", "steps_violated")]
    counts += [("Intervals violated in DSOs' grids", "steps_mv_violated")] * has_mv_violations(summary)
    counts += [("Intervals insecure", "steps_insecure")] * secured
    for title, key in counts:
        ended = (summary[key + case] for case in _CASES)
        limits.add_row(title, *("unknown" if one is None else f"{one} of {len(steps)}" for one in ended))
    for figure in worth_showing(TIMES, summary):
        limits.add_row(
            figure.title, *(figure.text(summary, case) if figure.key + case in summary else "" for case in _CASES)
        )
    for title, column, decimals, unit in (
        ("Highest voltage", "hv_max_vm_pu", 3, "pu"),
        ("Lowest voltage", "hv_min_vm_pu", 3, "pu"),
        ("Highest loading", "hv_max_loading_percent", 1, "%"),
    ):
        limits.add_row(title, *(number(extreme(steps, column + case), decimals, unit) for case in _CASES))
    if secured:
        limits.add_row(
            "Highest loading after an outage", "", number(extreme(steps, "outage_max_loading_percent"), 1, "%")
        )
    for figure in worth_showing(SPENT, summary):
        limits.add_row(figure.title, "", figure.text(summary))
    limits.add_row("Iterations", "", f"{summary['mean_iterations']:.2f} mean, {summary['max_iterations']} at most")
    for label, key in (
        ("Tap moves", "tap_moves"),
        ("Shunt moves", "shunt_moves"),
        ("Intervals not converged", "steps_not_converged"),
        ("Schedules that failed", "steps_schedule_failed"),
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
    console = Terminal()
    console.print(limits, timings)
    verdict = judge(summary)
    console.print(Text(f"{verdict.headline}.", _STYLES[verdict.tone]), *verdict.remarks)
    console.print(*headline(bottlenecks(run), curtailed_mwh(run), Titles(run)))
    console.print(f"Run folder: {run.path}", soft_wrap=True)
