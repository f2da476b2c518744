"""flexloop compare"""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from flexloop.cli.clusters import Scheduler, Wait, WorkerCount, cluster_of
from flexloop.cli.options import Assignments, ScenarioName, overrides
from flexloop.cli.terminal import Terminal, say
from flexloop.errors import InputError, RunError

if TYPE_CHECKING:
    import pandas as pd

_Item = TypeVar("_Item")


def compare(
    scenario: ScenarioName = "comparison",
    controllers: Annotated[
        list[str] | None,
        typer.Option("--controller", metavar="FILE.py:CLASS", help="Your own controller. Repeat it for more."),
    ] = None,
    methods: Annotated[str, typer.Option(metavar="A,B,C", help="The built-in controllers.")] = "lp,pro-rata,feedback",
    seeds: Annotated[str, typer.Option(metavar="N|A,B,C", help="How many seeds from 0 on, or a list of them.")] = "3",
    delays: Annotated[str, typer.Option(metavar="A,B,C", help="Of the links, each way, in seconds.")] = "0,5",
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="A new folder, or a comparison's to continue. Default: runs/compare-SCENARIO."
        ),
    ] = None,
    picture: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Also draws the main charts.")] = None,
    assignments: Assignments = None,
    scheduler: Scheduler = None,
    workers: WorkerCount = None,
    wait_s: Wait = 30.0,
) -> None:
    """Compare controllers on the same seeds, with clean and imperfect data, and over delay."""
    if picture and picture.suffix.lower() != ".png":
        raise InputError(f"--picture: {picture} does not end in .png.")
    if picture and not find_spec("matplotlib"):
        raise InputError("--picture needs matplotlib, which is not installed: pip install 'flexloop[plot]'")
    chosen_seeds, delays_s = _seeds(seeds), _listed("--delays", delays, float, "0,0.5,2")
    cluster = cluster_of(scheduler, workers, wait_s, or_here=True)
    from flexloop.compare.comparison import CSV, Comparison
    from flexloop.compare.design import Design, fixed_delays
    from flexloop.scenarios.controller_file import ControllerFile
    from flexloop.sweep.cases import plan
    from flexloop.sweep.folder import REPORT, SweepFolder
    from flexloop.sweep.progress import carry_out

    console = Terminal(stderr=True, soft_wrap=True)
    users = [ControllerFile.read(reference) for reference in controllers or ()]
    design = Design(methods.replace(",", " ").split(), users, delays_s, chosen_seeds)
    combinations = design.combinations(scenario, overrides(assignments))
    (folder := SweepFolder(out or Path("runs", f"compare-{Path(scenario).stem}"))).check()
    with console.status("Loading the inputs"):
        cases = plan(combinations, None)
    for key in fixed_delays(cases[0].scenario):
        console.print(f"note: {key} stays as the scenario has it, whatever --delays says.")
    work = Comparison(Path(scenario).name, cases, folder, chosen_seeds)
    carry_out(console, work, cases, folder, cluster)
    time = cases[0].scenario.time
    _show(table := work.table(), (time.steps or 1) * time.interval_s)
    say(f"Table: {folder.path / CSV}\nReport: {folder.path / REPORT}")
    if picture:
        from flexloop.compare.picture import write_picture

        write_picture(picture, table)
        say(f"Picture: {picture}")
    if not table.complete.all():
        failed = len(cases) - table.folder[table.complete].nunique()
        raise RunError(f"{failed} of {len(cases)} runs failed. The same command tries them again.")


def _seeds(text: str) -> list[int] | range:
    numbers = _listed("--seeds", text, int, "5, or 3,4,7")
    if "," not in text and numbers[0] < 1:
        raise InputError(f"--seeds: one number is a count, and so at least 1. For the one seed {text}, write {text},")
    if not all(0 <= number < 2**31 for number in numbers):
        raise InputError(f"--seeds: {text} is not within 0 to {2**31 - 1}.")
    return numbers if "," in text else range(numbers[0])


def _listed(option: str, text: str, parse: Callable[[str], _Item], example: str) -> list[_Item]:
    try:
        return [parse(piece) for piece in text.removesuffix(",").split(",")]
    except ValueError:
        raise InputError(f"{option}: cannot read {text!r}. Write it like {example}.") from None


def _show(table: "pd.DataFrame", run_s: float) -> None:
    from flexloop.cli.tables import show_tables
    from flexloop.compare.ranking import RULE, ranked
    from flexloop.compare.spread import columns_of, over_seeds, with_range

    means = ranked(over_seeds(table), run_s)
    rows = [row for _, row in means.iterrows()]
    keys = {
        "Data": means.data.tolist(),
        "Delay, s": [f"{one:g}" for one in means.delay_s],
        "Rank": means["rank"].tolist(),
        "Controller": means.controller.tolist(),
    }
    figures = {heading: [with_range(row, name) for row in rows] for name, heading in columns_of(table).items()}
    seeds = [f"{row.done}/{row.seeds}" for row in rows]
    show_tables(keys, {"Seeds": seeds} | figures | {"Verdict": means.verdict.fillna("").tolist()})
    say(RULE)
    for row in rows:
        say(*[f"{row.data}, {row.delay_s:g} s: {row['rank']}. {row.controller}. {row.reason}."] * bool(row.done))
