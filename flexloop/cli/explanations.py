"""What `flexloop explain` prints."""

from collections.abc import Sequence

from rich import box
from rich.table import Table
from rich.text import Text

from flexloop.cli.terminal import Terminal
from flexloop.results.folder import RunFolder
from flexloop.results.replay import Replay
from flexloop.results.why import ranking
from flexloop.results.why.interval import EFFECTS_HEAD, LIMITS_HEAD, MERIT_HEAD, Interval, Party, intervals
from flexloop.results.why.titles import Titles
from flexloop.results.wording import count, energy
from flexloop.wording import printable

_ROWS = 20
_NO_PRICES = "No binding limit is recorded. Limits have prices only under the built-in controller, and since 0.4.0."


def show_run(run: RunFolder) -> None:
    titles, ranked, curtailed = Titles(run), ranking.bottlenecks(run), ranking.curtailed_mwh(run)
    Terminal().print(*ranking.headline(ranked, curtailed, titles), *[_NO_PRICES] * (not ranked))
    _show("Bottlenecks", ranking.HEAD, [one.cells(titles) for one in ranked])
    _show("Curtailed", ("Party", "Energy"), [(titles.of(party), energy(mwh)) for party, mwh in curtailed.items()])


def show_interval(run: RunFolder, step: int, unit: str | None) -> None:
    titles, row = Titles(run), run.steps.set_index("step").loc[step]
    name, (interval,) = unit and titles.party(unit), intervals(run, [step], titles)
    status = f" The controller's status was: {row.status}." if isinstance(row.status, str) else ""
    Terminal().print(f"Step {step}, from {row.time}.{status}")
    if name:
        _show_party(interval, titles, interval.parties.get(name) or _left_alone(run, name))
        return
    if not interval.limits:
        Terminal().print("No limit needed a dispatch." if row.status == "idle" else _NO_PRICES)
    _show("Binding limits", LIMITS_HEAD, interval.limit_cells())
    _show("Moved in P", MERIT_HEAD, list(map(interval.merit_cells, interval.moved())))


def _left_alone(run: RunFolder, unit: str) -> Party:
    replay = Replay(run)
    return Party(unit, replay.parts.owner.get(replay.units.bus[replay.units.position[unit]]))


def _show_party(interval: Interval, titles: Titles, party: Party) -> None:
    """And then the DSOs above it, whose orders it serves."""
    Terminal().print(Text("\n" + printable(titles.of(party.name)), "bold"))
    Terminal().print(*interval.sentences(party))
    _show("", EFFECTS_HEAD, interval.effect_cells(party, _ROWS - 1))
    _show(
        "Its neighbours, the first to be used on top",
        MERIT_HEAD,
        list(map(interval.merit_cells, interval.neighbours(party))),
    )
    if party.operator:
        _show_party(interval, titles, interval.parties[party.operator])


def _show(title: str, head: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    if rows:
        table = Table(title=title or None, title_justify="left", box=box.SIMPLE_HEAD, collapse_padding=True)
        for heading in head:
            table.add_column(heading, overflow="fold")
        for row in rows[:_ROWS]:
            table.add_row(*row)
        table.caption = f"And {count(len(rows) - _ROWS, 'other')}." if len(rows) > _ROWS else None
        Terminal().print(table)
