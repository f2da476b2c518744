"""Reading a scenario's profile files into series that drive the grid's elements."""

import functools
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np

from flexloop.errors import InputError
from flexloop.grid.tables import Net
from flexloop.inputs.problems import Problems
from flexloop.inputs.series.columns import Matcher, Use
from flexloop.inputs.series.formats import WORKBOOKS, read_sheets
from flexloop.inputs.series.measures import unit_in, unit_stated
from flexloop.inputs.series.series import Series, SeriesSet
from flexloop.inputs.series.settings import Dialect, ProfileSettings
from flexloop.inputs.series.shapes import tidied
from flexloop.inputs.series.sheet import Sheet
from flexloop.inputs.series.time_columns import TimeColumns
from flexloop.inputs.series.timing import RunClock, Timing, read_timing
from flexloop.inputs.series.values import as_factors, as_series, doubts, read_values
from flexloop.inputs.text import folded
from flexloop.settings import suggestion
from flexloop.wording import some


@dataclass
class _Table:
    sheet: Sheet
    when: TimeColumns
    dialect: Dialect
    uses: dict[int, Use] = field(default_factory=dict)

    @property
    def columns(self) -> list[int]:
        """Those that may hold values."""
        return sorted({*range(len(self.sheet.headers))} - {*self.when.positions})


def read_profile_files(settings: ProfileSettings, net: Net | None, clock: RunClock) -> SeriesSet:
    """Without a net, as when that has faults of its own, only the times are read."""
    problems, matcher = Problems(), None
    with problems.collect():
        matcher = None if net is None else Matcher(net, settings)
    tables = _read_tables(settings, matcher, problems)
    notes = [f"{table.sheet.name}: {note}" for table in tables for note in table.sheet.notes]
    if matcher:
        notes += _match(tables, matcher, problems)
    timed = []
    for table in [table for table in tables if table.uses] or tables[:1]:
        with problems.collect():
            timed.append((table.sheet, *_read_series(table, clock)))
    problems.found = list(dict.fromkeys(problems.found))
    problems.stop()
    notes += [f"{sheet.name}: {note}" for sheet, timing, _ in timed for note in timing.notes]
    series = _joined(_on_one_clock(timed))
    _refuse_idle_keys(settings, tables, series)
    series = [one if one.use.measure else as_factors(one, settings.normalise) for one in series]
    notes += [doubt for one in series for doubt in doubts(one, settings.normalise)]
    timelines = list(dict.fromkeys(one.timeline for one in series)) or [timed[0][1].timeline]
    return SeriesSet(series, timelines, list(dict.fromkeys(notes)))


def _refuse_idle_keys(settings: ProfileSettings, tables: list[_Table], series: list[Series]) -> None:
    def is_given(key: str) -> bool:
        return any(getattr(table.dialect, key) for table in tables)

    if not series:  # the grid could not be read
        return
    if settings.normalise and all(one.use.measure for one in series):
        raise InputError("profiles.normalise would have no effect: no column holds factors.")
    if is_given("cumulative") and not any(one.use.measure and one.use.measure.is_energy for one in series):
        raise InputError("profiles.cumulative would have no effect: no column holds energy, as load.7.e_kwh would.")
    if is_given("period_s") and not any(table.when.numbered or table.when.count is not None for table in tables):
        raise InputError("profiles.period_s would have no effect: the rows have times, and are not numbered.")


def _read_tables(settings: ProfileSettings, matcher: Matcher | None, problems: Problems) -> list[_Table]:
    if settings.sheet is not None and not any(path.suffix.lower() in WORKBOOKS for path in settings.files):
        raise InputError(f"profiles.sheet: {some(settings.files)} is no Excel workbook, and has no sheets.")
    tables: list[_Table] = []
    renamed = {folded(old): old for one in (settings, *settings.per_file.values()) for old in one.rename}
    wanted, unread = {*renamed, *(matcher.asked if matcher else ())}, Problems()
    for path in dict.fromkeys(settings.files):
        dialect = settings.dialect(path)
        pages = [dialect.sheet] if isinstance(dialect.sheet, str) else dialect.sheet or []
        with unread.collect():
            sheets = read_sheets(path, pages)
            tables += [_Table(part, when, dialect) for sheet in sheets for part, when in tidied(sheet, wanted)]
    if unread.found:  # what the other files lack may be in this one
        raise InputError(*problems.found, *unread.found)
    headers = [header for table in tables for header in table.sheet.headers]
    for old in (renamed[name] for name in sorted(renamed.keys() - set(map(folded, headers)))):
        problems.found.append(f"profiles.rename: there is no column {old!r}.{suggestion(old, headers)}")
    return [replace(table, sheet=_renamed(table.sheet, table.dialect)) for table in tables]


def _renamed(sheet: Sheet, dialect: Dialect) -> Sheet:
    """The unit in the old name still counts."""
    names = {folded(old): new for old, new in dialect.rename.items()}
    headers = [names.get(folded(old), old) for old in sheet.headers]
    pairs = zip(sheet.headers, sheet.units, strict=True)
    return replace(
        sheet,
        headers=headers,
        units=[unit_stated(unit) or unit_in(old) * (folded(old) in names) for old, unit in pairs],
    )


def _match(tables: list[_Table], matcher: Matcher, problems: Problems) -> list[str]:
    """Fills in the tables' uses, and says what is left over."""
    before = len(problems.found)
    unused: dict[str, list[str]] = defaultdict(list)
    for table in tables:
        table.uses = matcher.match(table.sheet, table.columns, problems)
        headers = (table.sheet.headers[k] for k in table.columns if k not in table.uses)
        unused[table.sheet.name] += [repr(header) for header in headers if header]
    own = {name for table in tables for use in table.uses.values() if use.measure for name in use.targets}
    for table in tables:
        left = {k: use if use.measure else _without(use, own) for k, use in table.uses.items()}
        table.uses = {k: use for k, use in left.items() if use.targets}
    files, names = (
        some(dict.fromkeys(one.sheet.path for one in tables)),
        [h for one in tables for h in one.sheet.headers],
    )
    for profile in (profile for name, profile in matcher.asked.items() if name not in matcher.found):
        problems.found.append(
            f"{files}: it has no column {profile!r}, which [profiles] names.{suggestion(profile, names)}"
        )
    if len(problems.found) == before and not any(table.uses for table in tables):
        problems.found.append(
            f"{files}: none of the columns ({some(chain(*unused.values()))}) drives a unit. Name them like "
            "sgen.3.p_mw, in the file or by profiles.rename; or assign factors to units, as in "
            'profiles.loads = "household" or profiles.type.PV = "solar".'
        )
    notes = [f"{source}: no unit uses the column {some(headers)}." for source, headers in unused.items() if headers]
    if lacking := [repr(profile) for name, profile in matcher.profiles.items() if name not in matcher.found]:
        notes.append(f"There is no column for the profile {some(lacking)}, which the net names.")
    if problems.found or not all(profile.isascii() for profile in lacking):
        problems.found += _garbled(tables)
    return notes


def _garbled(tables: list[_Table]) -> Iterator[str]:
    """A name that is missing may be there, in a code page other than the one that was assumed."""
    for table in tables:
        unused = [table.sheet.headers[k] for k in table.columns if k not in table.uses]
        doubtful = [repr(header) for header in unused if not header.isascii()]
        if doubtful and table.sheet.encoding == "Windows-1252":
            yield (
                f"{table.sheet.source} is not in UTF-8, and was read as Western European text. If {some(doubtful)} "
                "is spelt otherwise there, save the file as UTF-8, or name the column in profiles.rename."
            )


def _without(use: Use, targets: set[str]) -> Use:
    return replace(use, targets={name: scale for name, scale in use.targets.items() if name not in targets})


def _read_series(table: _Table, clock: RunClock) -> tuple[Timing, list[Series]]:
    sheet, problems, columns = table.sheet, Problems(), []
    notes: list[str] = []
    with problems.collect():
        columns = read_values(sheet, list(table.uses), table.dialect, notes)
    empty = functools.reduce(np.logical_and, map(np.isnan, columns), np.ones(len(sheet.rows), bool))
    energy = any(use.measure and use.measure.is_energy for use in table.uses.values())
    dialect = table.dialect if energy else table.dialect.model_copy(update={"cumulative": None})
    with problems.collect():
        timing = read_timing(sheet, table.when, dialect, clock, empty)
    problems.stop()
    return replace(timing, notes=notes + timing.notes), [
        as_series(sheet.headers[k], timing.timeline, values[timing.order], use, dialect.cumulative)
        for (k, use), values in zip(table.uses.items(), columns, strict=True)
    ]


def _on_one_clock(timed: list[tuple[Sheet, Timing, list[Series]]]) -> Iterator[Series]:
    """That of the first table. Tables that do not say which zone they keep must at least keep the same."""
    zones = [(sheet, timing.timeline.times.tz, timing.assumed) for sheet, timing, _ in timed]
    if len({str(zone) if assumed else zone is None for _, zone, assumed in zones}) > 1:
        open_, *_ = sorted((one for one in zones if one[1] is None or one[2]), key=lambda one: one[2])
        other = next(one for one in zones if one[1:] != open_[1:])
        raise InputError(
            f"{open_[0].source} does not say which zone its times are in, and those of {other[0].source} are in "
            f"{other[1]}. Set profiles.timezone to the first one's zone."
        )
    zone = zones[0][1]
    for _, timing, series in timed:
        if str(timing.timeline.times.tz) == str(zone):
            yield from series
        else:
            moved = {one: replace(one, times=one.times.tz_convert(zone)) for one in {one.timeline for one in series}}
            yield from (replace(one, timeline=moved[one.timeline]) for one in series)


def _joined(series: Iterator[Series]) -> list[Series]:
    """Columns that drive the same elements in the same way are parts of one series."""
    groups = defaultdict(list)
    for one in series:
        groups[frozenset(one.use.targets.items()), one.use.measure, one.use.unit].append(one)
    ordered = (sorted(parts, key=lambda one: one.timeline.times[0]) for parts in groups.values())
    joined = [functools.reduce(Series.continued, parts) for parts in ordered]
    owners: dict[str, Series] = {}
    for one in joined:
        for target in one.use.targets:
            if (other := owners.setdefault(target, one)) is not one:
                raise InputError(
                    f"{one.timeline.sources[0]}: column {one.header!r} sets {target}, and so does {other.header!r} in "
                    f"{other.timeline.sources[0]}. Remove one, or choose with profiles.file or profiles.sheet."
                )
    return joined
