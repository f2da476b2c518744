"""From a table's columns of times to the moments at which its rows begin."""

from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Floats, Ints
from flexloop.errors import InputError
from flexloop.inputs.series import clocks, counts, statements
from flexloop.inputs.series.clocks import usual_step
from flexloop.inputs.series.settings import Dialect
from flexloop.inputs.series.sheet import Sheet
from flexloop.inputs.series.stamps import (
    FIRST_YEAR,
    LAST_YEAR,
    parse_stamps,
    range_ends,
    seconds_of_day,
    with_ranges_spaced,
)
from flexloop.inputs.series.time_columns import HOUR, START, TimeColumns, says, says_end
from flexloop.inputs.series.timeline import GAP, Timeline

_DAY, _HOUR = pd.Timedelta("1D"), pd.Timedelta("1h")
_DOUBT = "its times are taken as the starts of its periods. If they are the ends, set profiles.stamps."
_MOST_YEARS, _WIDEST_GAP_YEARS = 150, 50  # so that times and their differences fit in nanoseconds
_INCLUSIVE_S = 60  # by which an end such as 00:14 or 00:14:59 falls short of the next start


@dataclass(frozen=True)
class RunClock:
    """What gives numbered rows their times."""

    start: datetime | None = None
    interval_s: float = 900.0


@dataclass(frozen=True)
class Timing:
    timeline: Timeline
    order: Ints  # the positions of its rows in the sheet
    assumed: bool  # whether its zone is only one that changes its clocks alike
    notes: list[str]


@dataclass(frozen=True)
class _Moments:
    times: pd.DatetimeIndex  # in the sheet's order; NaT for an empty row in the hour that the clocks skip
    assumed: bool = False
    notes: list[str] = field(default_factory=list)
    stated_s: Floats | None = None  # each row's length, if the file gives its end


def read_timing(sheet: Sheet, when: TimeColumns, dialect: Dialect, clock: RunClock, empty: Bools) -> Timing:
    """`empty` are the rows that have no values."""
    moments = _Reader(sheet, when, dialect, empty).moments(clock)
    times, notes = moments.times.as_unit("ns").rename(None), list(moments.notes)
    if dialect.timezone:
        times = times.tz_convert(clocks.zone_named(dialect.timezone))
    times = _in_year(sheet, times, dialect.year)
    order = np.flatnonzero(times.notna())
    if not len(order):
        raise InputError(f"{sheet.source}: none of its times exists in the year and the zone that [profiles] gives.")
    order = order[np.argsort(times.asi8[order], kind="stable")]
    times, rows = times[order], sheet.rows.to_numpy()[order]
    for k in np.flatnonzero(times.duplicated())[:1]:
        first, second = sorted(rows[k - 1 : k + 1])
        raise InputError(
            f"{sheet.source}, rows {first} and {second} are both for {times[k]}. Remove one; or, if the clocks go "
            "back there, set profiles.timezone."
        )
    if moments.assumed:
        change = f"its clocks change for daylight saving like those of {times.tz}"
        notes.append(f"{change}, which is assumed. profiles.timezone names another.")
    lengths = _lengths(times, None if moments.stated_s is None else moments.stated_s[order])
    sources = pd.Categorical.from_codes(np.zeros(len(rows), int), [sheet.source])
    return Timing(Timeline(times, lengths, rows, sources), order, moments.assumed, notes)


class _Reader:
    def __init__(self, sheet: Sheet, when: TimeColumns, dialect: Dialect, empty: Bools) -> None:
        self._sheet, self._when, self._dialect, self._empty = sheet, when, dialect, empty
        self._zone = clocks.zone_named(dialect.timezone) if dialect.timezone else None
        self._header = statements.time_headers(sheet, when)

    def moments(self, clock: RunClock) -> _Moments:
        sheet, when = self._sheet, self._when
        if when.numbered:
            numbers = counts.numbers_in(sheet, when.stamp[0])
            dates = None if self._dialect.period_s else counts.as_dates(numbers, self._header)
            return self._numbered(numbers, clock) if dates is None else self._typed(dates)
        column = sheet.columns[when.stamp[0]]
        if column.dtype.kind == "M" and when.clock is None and when.count is None:
            if column.hasnans:
                raise InputError(f"{sheet.source}, row {column.isna().idxmax()} has no time. Fill it in, or remove it.")
            return self._typed(pd.DatetimeIndex(column))
        text = self._text()
        shown, offsets = parse_stamps(
            sheet.source, text, self._dialect.date_order or statements.stated_order(sheet, when)
        )
        _require_sound_span(sheet, shown)
        return self._from_clock(shown, offsets, range_ends(text)) if when.count is None else self._counted(shown)

    def _text(self) -> pd.Series:
        """The date and the time of day in one."""
        first, *others = map(self._sheet.text, self._when.stamp)
        text = first.str.cat([one.to_numpy() for one in others], sep="-") if others else first
        if self._when.clock is not None:
            clock = self._sheet.text(self._when.clock).str.replace(r"^1900-01-01T00", "24", regex=True)
            text = text.str.replace(r"[T ]0?0:00(:00(\.0+)?)?$", "", regex=True) + " " + clock.to_numpy()
        return with_ranges_spaced(text)

    def _typed(self, times: pd.DatetimeIndex) -> _Moments:
        _require_sound_span(self._sheet, times)
        if times.tz is None:
            return self._from_clock(times.as_unit("ns"), np.full(len(times), np.nan))
        moments, stated_s = _Moments(times.as_unit("ns").tz_convert(clocks.storable(times[0]))), self._stated_s(times)
        if stated_s is None and self._are_ends(times.tz_localize(None), closed=False):
            return self._from_ends(moments)
        return replace(moments, stated_s=stated_s)

    def _numbered(self, numbers: Floats, clock: RunClock) -> _Moments:
        sheet, column = self._sheet, self._when.stamp[0]
        seconds = counts.elapsed(sheet, column, numbers, self._dialect.period_s, clock.interval_s)
        if clock.start is None:
            raise InputError(
                f"{sheet.source}: its rows have numbers and no dates. Set time.start to the first one's time."
            )
        start = pd.Timestamp(clock.start)
        zone = clocks.storable(start)
        start = start.tz_convert(zone) if zone else start.tz_localize(self._zone, True, "shift_forward")
        times = start + pd.to_timedelta(np.round(seconds * 1000), "ms")
        _require_sound_span(sheet, times)
        note = f"its numbered rows are taken to lie {usual_step(times).total_seconds():g} s apart from time.start."
        return _Moments(times, notes=[note])

    def _counted(self, days: pd.DatetimeIndex) -> _Moments:
        """With a number for the time of day: the hour, HHMM, or the period since midnight."""
        sheet, when, unknown = self._sheet, self._when, np.full(len(days), np.nan)
        assert when.count is not None
        numbers, length_s = counts.numbers_in(sheet, when.count, below=86401), self._dialect.period_s
        if not length_s and 300 < numbers.max() <= 2400 and (numbers % 100 < 60).all():
            return self._from_clock(days + pd.to_timedelta(numbers // 100 * 60 + numbers % 100, "min"), unknown)
        hours = not length_s and says(sheet.headers[when.count], HOUR)
        if hours and (when.minute is not None or counts.counts_clock_hours(days, numbers)):
            parts = ((when.count, 25, 3600), (when.minute, 60, 60), (when.second, 60, 1))
            seconds = sum(counts.numbers_in(sheet, k, below) * size for k, below, size in parts if k is not None)
            return self._from_clock(days + pd.to_timedelta(seconds, "s"), unknown)
        numbers = numbers + (numbers.min() == 0)
        length_s = length_s or counts.period_length_s(sheet, when.count, days, numbers)
        for k in np.flatnonzero((numbers * length_s > 25 * 3600) | (numbers % 1 > 0))[:1]:
            raise InputError(
                f"{sheet.cell(k, when.count)}: a day has no such period of {length_s:g} s (profiles.period_s)."
            )
        known = statements.stated_zone(sheet, when, days) or self._zone
        zone = known or counts.zone_with_days(days, numbers, length_s)
        midnights = days.tz_localize(zone, ambiguous=np.ones(len(days), bool), nonexistent="shift_forward")
        times = midnights + pd.to_timedelta((numbers - 1) * length_s, "s")
        note = f"column {sheet.headers[when.count]!r} is taken to count periods of {length_s:g} s from midnight."
        return _Moments(times, zone is not known, [note], np.full(len(days), float(length_s)))

    def _from_clock(self, shown: pd.DatetimeIndex, offsets: Floats, ends: pd.Series | None = None) -> _Moments:
        if usual_step(shown.round("s")) >= pd.Timedelta("30s"):  # Excel's fill handle drifts by milliseconds
            shown = shown.round("s")
        offsets, step, stated_s = self._with_zone_column(offsets), usual_step(shown), self._stated_s(shown, ends)
        # Some close a day with 00:00 under the same date.
        closing = np.append(False, (shown[1:] == shown[1:].normalize()) & (shown[:-1] + step == shown[1:] + _DAY))
        closing &= pd.Timedelta(0) < step <= _HOUR
        shown = shown + pd.to_timedelta(closing.astype(int), "D")
        if stated_s is not None or not self._are_ends(shown, closed=bool(closing.any())):
            moments = self._on_clock(shown, offsets)
            odd = _begins_late(shown) or statements.is_weather(self._sheet, self._when)
            notes = moments.notes + [_DOUBT] * (odd and stated_s is None and not self._dialect.stamps)
            return replace(moments, stated_s=stated_s, notes=notes)
        # Where the clocks change, an end is written on the new clock or still on the old one.
        readings, refusals = [], []
        for back in (pd.Timedelta(0), step)[: 1 + (step <= _HOUR)]:
            try:
                moments = self._on_clock(shown - back, offsets)
                readings.append(self._from_ends(replace(moments, times=moments.times + back)))
            except InputError as error:
                refusals.append(error)
        if not readings:
            raise refusals[0]
        return min(readings, key=lambda one: clocks.count_flaws(one.times.dropna()))

    def _stated_s(self, shown: pd.DatetimeIndex, ends: pd.Series | None = None) -> Floats | None:
        if ends is None and self._when.end is None:
            return None
        ends = self._sheet.text(self._when.end or 0) if ends is None else ends
        codes, cells = pd.factorize(ends)
        seconds = np.array([seconds_of_day(cell) for cell in cells])[codes]
        return np.asarray((seconds - (3600 * shown.hour + 60 * shown.minute + shown.second)) % 86400)

    def _with_zone_column(self, offsets: Floats) -> Floats:
        if (column := self._when.zone) is None:
            return offsets
        codes, cells = pd.factorize(self._sheet.text(column))
        if len(cells) == 1 and clocks.region_in(cells[0]):
            return offsets
        given = np.array([clocks.offset_minutes(cell.lower()) for cell in cells])[codes]
        offsets = np.where(np.isnan(offsets), given, offsets)
        for k in np.flatnonzero(np.isnan(offsets))[:1]:
            if self._zone is None:
                raise InputError(
                    f"{self._sheet.cell(k, column)}: {cells[codes[k]]!r} is no known zone. Set profiles.timezone."
                )
            return np.full(len(offsets), np.nan)
        return offsets

    def _are_ends(self, shown: pd.DatetimeIndex, closed: bool) -> bool:
        dialect, late, first, last = self._dialect, _begins_late(shown), shown.min(), shown.max()
        if dialect.stamps or dialect.cumulative:  # a meter's reading belongs to a moment
            return dialect.stamps == "end" and not dialect.cumulative
        if says_end(self._header) or says(self._header, START):
            return says_end(self._header)
        late_hours = late and self._when.count is not None  # hours that are counted from 1
        if closed or late_hours or statements.hints_at_ends(self._sheet) or (late and last == last.normalize()):
            raise InputError(
                f"{self._sheet.source}: its times, from {first} to {last}, seem to be the ends of the rows' periods. "
                'Set profiles.stamps to "end" if they are, or else to "start".'
            )
        return False

    def _from_ends(self, moments: _Moments) -> _Moments:
        ends = moments.times
        if not (step := usual_step(ends.dropna())):
            raise InputError(f"{self._sheet.source}: one end does not show when its period began (profiles.stamps).")
        since = pd.TimedeltaIndex(pd.Series(ends).sort_values().diff().sort_index())
        starts = ends - since.where((since > pd.Timedelta(0)) & (since <= GAP * step), step)
        notes = [] if self._dialect.stamps else [f"{self._header!r} is taken for the end of each row's period."]
        return replace(moments, times=starts, notes=moments.notes + notes)

    def _on_clock(self, shown: pd.DatetimeIndex, offsets: Floats) -> _Moments:
        """In a zone, if the file or the user gives one or the clocks change."""
        given, stated = ~np.isnan(offsets), statements.stated_zone(self._sheet, self._when, shown)
        if given.all():
            times = clocks.at_offsets(shown, offsets, stated or self._zone)
            found = np.ptp(offsets) > 0 and not (stated or self._zone)
            return _Moments(times, notes=[f"it has several UTC offsets; times are shown in {times.tz}."] * bool(found))
        if given.any() and not stated:
            rows = self._sheet.rows
            raise InputError(
                f"{self._sheet.source}: row {rows[given.argmax()]} gives an offset from UTC and row "
                f"{rows[given.argmin()]} does not. Give one in every row or in none."
            )
        if stated and self._contradicts(shown, stated) and not given.any():
            stated = None
        order = slice(None, None, -1 if (np.diff(shown.asi8) < 0).sum() > len(shown) / 2 else 1)  # newest first
        known = stated or self._zone
        if not (zone := known or clocks.zone_changing_like(shown[order], self._empty[order])):
            return _Moments(shown)
        times = clocks.in_zone(shown[order], zone)[order]
        if given.any():
            times = times.where(~given, clocks.at_offsets(shown, np.nan_to_num(offsets), zone))
        self._require_to_exist(shown, times, zone)
        return _Moments(times, assumed=known is None)

    def _contradicts(self, shown: pd.DatetimeIndex, stated: tzinfo) -> bool:
        """Whether the times cannot be in the zone that the file names, and the user names another."""
        times = clocks.in_zone(shown, stated)[~self._empty] if self._zone else shown[:0]
        return bool(times.hasnans or times.has_duplicates)

    def _require_to_exist(self, shown: pd.DatetimeIndex, times: pd.DatetimeIndex, zone: tzinfo) -> None:
        for k in np.flatnonzero(times.isna() & ~self._empty)[:1]:
            raise InputError(
                f"{self._sheet.source}, row {self._sheet.rows[k]}: {shown[k]} does not exist in {zone}, "
                "where the clocks skip that hour. If the file keeps standard time all year, set profiles.timezone "
                'to an offset such as "+01:00".'
            )


def _require_sound_span(sheet: Sheet, times: pd.DatetimeIndex) -> None:
    years = np.unique(times.year)
    wide = np.ptp(years) > _MOST_YEARS or np.diff(years).max(initial=0) > _WIDEST_GAP_YEARS
    if wide or years[0] < FIRST_YEAR or years[-1] > LAST_YEAR:
        first, last = sheet.rows[times.argmin()], sheet.rows[times.argmax()]
        raise InputError(
            f"{sheet.source}: its times reach from {years[0]} in row {first} to {years[-1]} in row {last}, "
            "which is too far. Correct the year."
        )


def _begins_late(shown: pd.DatetimeIndex) -> bool:
    """One row after midnight, as times do that are ends."""
    step, first = usual_step(shown), shown.min()
    return bool(pd.Timedelta(0) < step <= _HOUR and first - first.normalize() == step)


def _lengths(times: pd.DatetimeIndex, stated_s: Floats | None) -> pd.TimedeltaIndex:
    """The usual spacing; but rows that end where the next begins may change theirs."""
    lengths, usual = pd.Series(pd.NaT, range(len(times)), "m8[ns]"), usual_step(times)
    if stated_s is not None:
        steps = pd.Series(times).diff().shift(-1)
        short_s = steps.dt.total_seconds() - stated_s
        lengths = steps.where((stated_s > 0) & (short_s >= 0) & (short_s <= _INCLUSIVE_S)).ffill().bfill()
        usual = usual or pd.Timedelta(seconds=np.nan_to_num(stated_s[0]))
    return pd.TimedeltaIndex(lengths.fillna(usual))


def _in_year(sheet: Sheet, times: pd.DatetimeIndex, year: int | None) -> pd.DatetimeIndex:
    """A typical year takes each month from another one. 29 February becomes NaT where there is none."""
    known = times.dropna()
    seams = np.flatnonzero(np.diff(known.month))
    patched = len(seams) == 11 and known[0].month == 1 and (np.diff(known.year)[seams] != 0).sum() > 1
    if year is None and patched:
        raise InputError(f"{sheet.source}: its months are from different years. Set profiles.year to put them in one.")
    if year is None or known.empty:
        return times
    zone = known.tz and clocks.fixed_zone(
        (known[0].utcoffset() - (known[0].dst() or pd.Timedelta(0))).total_seconds() / 60
    )
    plain = times.tz_convert(zone).tz_localize(None) if zone else times  # in standard time, as the sun keeps it
    base = plain.year if patched else (plain.min() + min(_DAY, (plain.max() - plain.min()) / 2)).year
    days = pd.DataFrame({"year": plain.year - base + year, "month": plain.month, "day": plain.day})
    moved = pd.DatetimeIndex(pd.to_datetime(days.where(days.year.between(FIRST_YEAR, LAST_YEAR)), errors="coerce")) + (
        plain - plain.normalize()
    )
    return moved.tz_localize(zone).tz_convert(times.tz) if zone else moved
