"""From the numbers in a column to powers and factors: placeholders, energies, meter readings and shapes."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from flexloop.arrays import Floats
from flexloop.errors import InputError
from flexloop.inputs.series.columns import Use
from flexloop.inputs.series.measures import Measure
from flexloop.inputs.series.numerals import parse_numbers, placeholders
from flexloop.inputs.series.series import Series
from flexloop.inputs.series.settings import Dialect
from flexloop.inputs.series.sheet import Sheet
from flexloop.inputs.series.timeline import GAP, Timeline

_HOUR_NS = 3.6e12
_LARGEST = 1e12  # in any unit; beyond it, sums and squares would overflow further on
_LARGE_FACTOR, _HUGE_FACTOR = 2.0, 10.0
_AS_IS = (0.0, 1e-6, 1e-3, 1.0)  # a p_mw by which the net takes a column's own unit
_SURE_READINGS = 48  # rows, in which energy per row would have fallen once


def read_values(sheet: Sheet, used: list[int], dialect: Dialect, notes: list[str]) -> list[Floats]:
    """NaN where there is no value."""
    columns = parse_numbers(sheet, used, dialect.decimal)
    for k, values in zip(used, columns, strict=True):
        void = placeholders(values) if dialect.missing is None else np.isin(values, dialect.missing)
        if void.any() and dialect.missing is None:
            nines = f"{values[void][0]:g} in column {sheet.headers[k]!r}"
            notes.append(f"{nines} is taken for a missing value. profiles.missing = [] takes it as it is.")
        values[void] = np.nan
        for row in np.flatnonzero(np.abs(values) > _LARGEST)[:1]:
            raise InputError(f"{sheet.cell(row, k)}: {values[row]:g} is too large. profiles.missing can list it.")
    if empty := [sheet.headers[k] for k, values in zip(used, columns, strict=True) if np.isnan(values).all()]:
        cure = "Fill it in, or remove it; formulas need a spreadsheet program to have saved their results."
        raise InputError(*(f"{sheet.source}: column {name!r} has no values. {cure}" for name in empty))
    return columns


def as_series(header: str, timeline: Timeline, values: Floats, use: Use, cumulative: bool | None) -> Series:
    where = f"{timeline.sources[0]}: column {header!r}"
    if np.isnan(values).all():
        raise InputError(f"{where} has no values for times that exist.")
    series = Series(header, timeline, values, use, (float(np.nanmin(values)), float(np.nanmax(values))))
    if not (use.measure and use.measure.is_energy):
        return series
    if cumulative is None and _look_like_readings(values[~np.isnan(values)]):
        raise InputError(f"{where} never falls, like a meter's readings. Set profiles.cumulative to true or false.")
    if len(values) == 1 and (cumulative or not timeline.lengths[0]):
        raise InputError(f"{where} has one row, which does not show over how long its energy flowed.")
    if not cumulative:
        return replace(series, values=values / _hours(timeline))
    powers = np.diff(values) / (np.diff(timeline.times.asi8) / _HOUR_NS)
    for k in np.flatnonzero(powers < 0)[:1]:
        raise InputError(
            f"{timeline.place(k + 1)}, column {header!r}: the reading falls, but profiles.cumulative is true."
        )
    if np.isnan(powers).all():
        raise InputError(f"{where} has no two readings in a row.")
    return replace(series, timeline=timeline.take(slice(-1)), values=powers)


def as_factors(series: Series, normalise: bool | None) -> Series:
    """A column with a unit is no factor as it stands, unless the scenario or the net says so."""
    values, unit, where = series.values, series.use.unit, f"{series.timeline.sources[0]}: column {series.header!r}"
    if normalise:
        measure = Measure.of(unit)
        if measure and measure.is_energy and series.timeline.lengths.asi8.all():
            values = values / _hours(series.timeline)
        if (peak := np.nanmax(values)) <= 0 and np.nanmin(values) < 0:
            raise InputError(f"{where} has only negative values, so profiles.normalise has no largest to divide by.")
        return replace(series, values=values / (peak or 1.0))
    if normalise is None and unit and np.nanmax(np.abs(values)) > _LARGE_FACTOR and not _is_taken_as_is(series):
        if unit == "%":
            return replace(series, values=values / 100)
        raise InputError(
            f"{where} has a unit and goes up to {np.nanmax(np.abs(values)):g}, but would multiply the net's p_mw. Set "
            "profiles.normalise = true to use its shape, or false to multiply all the same; or make it an element's "
            "own column with profiles.rename."
        )
    return series


def doubts(series: Series, normalise: bool | None) -> Iterator[str]:
    """What is allowed, but hardly meant."""
    low, high, where = np.nanmin(series.values), np.nanmax(series.values), f"column {series.header!r}"
    kinds = {name.partition(".")[0] for name in series.use.targets if name.endswith("p_mw")} - {"storage"}
    if kinds and -low > 10 * max(high, 0):
        yield f"{where} is negative, so its {min(kinds)} works in reverse. Generation and load both count as positive."
    if series.use.measure is None and normalise is None and not _is_taken_as_is(series):
        if high > _HUGE_FACTOR:
            yield f"{where} multiplies the net's p_mw by up to {high:g}. To use only its shape, set profiles.normalise."
        elif series.use.unit == "%" and high == series.read[1]:
            yield f"{where} stays below {_LARGE_FACTOR:g}, so it is taken for shares of 1, and not for percent."


def _is_taken_as_is(series: Series) -> bool:
    sizes = [abs(scale) for name, scale in series.use.targets.items() if name.endswith("p_mw")]
    return series.use.unit != "%" and all(size in _AS_IS for size in sizes)


def _hours(timeline: Timeline) -> Floats:
    """Up to the next row, as days and months differ in length; but not across a gap."""
    lengths, steps = timeline.lengths.asi8, np.append(np.diff(timeline.times.asi8), np.inf)
    return np.asarray(np.where(steps <= GAP * lengths, steps, lengths) / _HOUR_NS)


def _look_like_readings(values: Floats) -> bool:
    rises = np.diff(values)
    if len(rises) < 2 or rises.min() < 0 or (rises > 0).sum() < 2:
        return False
    return bool(len(values) >= _SURE_READINGS or values[0] > 20 * rises.max())
