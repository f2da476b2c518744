"""Reading a user's profile file."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from flexloop.arrays import Floats
from flexloop.errors import InputError
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net
from flexloop.grid.units import INJECTION_SIGN
from flexloop.inputs.names import Unit
from flexloop.inputs.series.clocks import on_clock, storable, usual_step
from flexloop.inputs.series.columns import match_columns
from flexloop.inputs.series.numerals import parse_numbers
from flexloop.inputs.series.sheets import Sheet, read_sheet
from flexloop.inputs.series.stamps import DateOrder, parse_stamps

_SHOWN = 5
_FILL = "or set profiles.fill_gaps = true to interpolate."


@dataclass(frozen=True)
class Dialect:
    """What a file may leave open."""

    sheet: str | None = None
    decimal: str | None = None
    date_order: DateOrder | None = None
    zone: tzinfo | None = None


@dataclass(frozen=True)
class ProfileFile:
    """Blank cells are NaN in `profiles`, and rows may be missing: that matters only within a run."""

    path: Path
    profiles: Profiles
    rows: pd.Index  # as the file numbers them
    headers: list[str]
    notes: list[str]

    def gaps(self, start: pd.Timestamp, end: pd.Timestamp) -> Iterator[str]:
        span, step = self.profiles.span(start, end), usual_step(self.profiles.times)
        times, rows = self.profiles.times[span], self.rows[span]
        holes = np.flatnonzero((times[1:] - times[:-1] > 1.5 * step) & (times[:-1] + step < end))
        for k in holes[:_SHOWN]:
            yield (
                f"{self.path}, rows {rows[k]} and {rows[k + 1]}: there is a gap from {times[k]} to {times[k + 1]}, "
                f"where rows are otherwise {step.total_seconds():g} s apart. Add the missing rows, {_FILL}"
            )
        blank = np.isnan(self.profiles.factors[span][times < end])
        for column in np.flatnonzero(blank.any(axis=0)):
            count, first = blank[:, column].sum(), blank[:, column].argmax()
            yield (
                f"{self.path}, row {rows[first]}, column {self.headers[column]!r}: there is no value for {times[first]}"
                f"{f', nor in {count - 1} more rows' if count > 1 else ''}. Fill it in, {_FILL}"
            )

    def filled(self, start: pd.Timestamp, end: pd.Timestamp) -> Profiles:
        """The rows for a run, with straight lines across whatever is missing."""
        whole, step = self.profiles, usual_step(self.profiles.times)
        times = whole.times[whole.span(start, end)]
        for k in np.flatnonzero(times[1:] - times[:-1] > 1.5 * step)[::-1]:
            first = times[k] + max((start - times[k]) // step, 1) * step
            missing = pd.date_range(first, min(times[k + 1] - step / 2, end + step), freq=step)
            times = times[: k + 1].append([missing, times[k + 1 :]])
        factors = np.empty((len(times), len(self.headers)))
        known, wanted = ((one - start).total_seconds() for one in (whole.times, times))
        for k, column in enumerate(whole.factors.T):
            factors[:, k] = np.interp(wanted, known[~np.isnan(column)], column[~np.isnan(column)])
        return replace(whole, times=times, factors=factors)


def read_profile_file(path: Path, net: Net | None, assigned: Mapping[Unit, str], dialect: Dialect) -> ProfileFile:
    """Without a net, as when that has faults of its own, only the times are read."""
    labels = [net[table].get(column, ()) for table in INJECTION_SIGN for column in ("name", "profile") if net]
    sheet = read_sheet(path, dialect.sheet, [*assigned.values(), *(str(one) for some in labels for one in some)])
    problems, notes, targets = [], list(sheet.notes), {}
    if net:
        matches = match_columns(sheet.headers, net, assigned)
        problems, targets = [f"{path}: {problem}" for problem in matches.problems], matches.targets
        notes += [f"{path.name}: {note}" for note in matches.notes]
    used = {old: new for new, old in enumerate(sorted({column for column, _ in targets.values()}))}
    try:
        factors = _factors(path, sheet, list(used), dialect)
    except InputError as error:
        problems += error.problems
    try:
        times, order, assumed = _times(path, sheet.stamps, dialect)
    except InputError as error:
        problems += error.problems
    if problems:
        raise InputError(*problems)
    targets = {name: (used[column], scale) for name, (column, scale) in targets.items()}
    headers = [sheet.headers[k] for k in used]
    return ProfileFile(
        path, Profiles(times, factors[order], targets), sheet.stamps.index[order], headers, notes + assumed
    )


def _factors(path: Path, sheet: Sheet, used: list[int], dialect: Dialect) -> Floats:
    values = parse_numbers(path, {sheet.headers[k]: sheet.columns[k] for k in used}, dialect.decimal, sheet.semicolons)
    if empty := [name for name, column in values.items() if np.isnan(column).all()]:
        cure = "Fill it in, or remove it; formulas need a spreadsheet program to have saved their results."
        raise InputError(*(f"{path}: column {name!r} has no values. {cure}" for name in empty))
    return np.column_stack([np.empty((len(sheet.stamps), 0)), *values.values()])


def _times(path: Path, stamps: pd.Series, dialect: Dialect) -> tuple[pd.DatetimeIndex, pd.Index, list[str]]:
    """The times in order, the positions of their rows, and what was assumed."""
    notes: list[str] = []
    if stamps.dtype.kind == "M" and stamps.hasnans:
        raise InputError(f"{path}, row {stamps.isna().idxmax()} has no time. Fill it in, or remove the row.")
    order = pd.RangeIndex(len(stamps))
    if isinstance(stamps.dtype, pd.DatetimeTZDtype):
        times = pd.DatetimeIndex(stamps).as_unit("ns").tz_convert(dialect.zone or storable(stamps.iloc[0]))
    else:
        if stamps.dtype.kind == "M":
            shown, offsets = pd.DatetimeIndex(stamps).as_unit("ns"), np.full(len(stamps), np.nan)
        else:
            shown, offsets = parse_stamps(path, stamps, dialect.date_order)
        if usual_step(shown.round("s")) >= pd.Timedelta("30s"):  # Excel's fill handle drifts by milliseconds
            shown = shown.round("s")
        if (np.diff(shown.asi8) < 0).sum() > len(shown) / 2:  # newest first
            order = order[::-1]
        times, notes = on_clock(path, stamps.index[order], shown[order], offsets[order], dialect.zone)
    rank = np.argsort(times.asi8, kind="stable")
    times, order = times[rank].rename(None), order[rank]
    for k in np.flatnonzero(times.duplicated())[:1]:
        first, second = sorted(stamps.index[order[k - 1 : k + 1]])
        raise InputError(
            f"{path}, rows {first} and {second} are both for {times[k]}. Remove one; or, if the clocks go back there, "
            "set profiles.timezone."
        )
    return times, order, notes
