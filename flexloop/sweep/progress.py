"""A sweep as the terminal shows it."""

from collections.abc import Sequence

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from flexloop.errors import RunError
from flexloop.sweep.cases import SweepCase
from flexloop.sweep.folder import SweepFolder
from flexloop.sweep.runner import Sweep
from flexloop.sweep.workers import Workers


def carry_out(console: Console, work: Sweep, cases: Sequence[SweepCase], folder: SweepFolder, workers: Workers) -> None:
    for note in dict.fromkeys(note for case in cases for note in case.notes):
        console.print(f"note: {note}")
    with work.opened():
        if done := len(cases) - len({case.name for case, _ in work.left}):
            console.print(f"note: {done} of {len(cases)} runs are done already.")
        if others := folder.others(cases):
            console.print(
                f"note: {folder.path} also holds {others} runs of other settings or inputs, which stay as they are."
            )
        _run(console, work, workers)


def _run(console: Console, work: Sweep, workers: Workers) -> None:
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=console, refresh_per_second=2, disable=not work.left) as progress:
        task = progress.add_task("Chunks" if any(chunk for _, chunk in work.left) else "Runs", total=len(work.left))

        def watch(case: SweepCase, error: str | None) -> None:
            progress.advance(task)
            if error or not console.is_terminal:  # a log shows no bar
                console.print(f"{progress.tasks[0].completed:.0f}/{len(work.left)} {case.label}: {error or 'ok'}")

        advice = "What is done is kept, and the same command continues."
        try:
            work.run(workers, watch)
        except KeyboardInterrupt:
            raise RunError(f"Interrupted. {advice}") from None
        except RunError as error:
            raise RunError(f"{error} {advice}") from error
