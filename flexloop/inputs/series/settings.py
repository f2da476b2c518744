"""The scenario's table for time series."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from flexloop.grid.forecasts import ForecastErrors
from flexloop.inputs.paths import InputFiles
from flexloop.inputs.series.clocks import zone_named
from flexloop.inputs.series.stamps import FIRST_YEAR, LAST_YEAR
from flexloop.settings import Settings, suggestion


class Dialect(Settings):
    """What a file may leave open."""

    sheet: str | Annotated[list[str], Field(min_length=1)] | None = None
    """Of an Excel workbook. Default: all that hold time series."""
    timezone: str | None = None
    """The profiles' clock, such as "Europe/Berlin" or "+01:00". Default: as the file shows."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """For dates such as 01/02/2026. Default: as the file shows."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Default: as the file shows."""
    stamps: Literal["start", "end"] | None = None
    """Whether a row's time is the start of its period or the end. Default: as the file shows, or else the start."""
    period_s: float | None = Field(default=None, ge=0.001, le=366 * 86400)
    """The seconds from one number to the next, where rows are numbered by step or by period of the day."""
    year: int | None = Field(default=None, ge=FIRST_YEAR, le=LAST_YEAR)
    """Moves the rows to this year, as a typical meteorological year needs."""
    missing: list[float] | None = None
    """Numbers that stand for no value. Default: -999, 9999 and the like, where they lie far from all other values."""
    cumulative: bool | None = None
    """Whether columns of energy hold meter readings, and not the energy of each row."""
    rename: dict[str, str] = Field(default_factory=dict)
    """New names for columns, as in { Consumption = "load.7.e_kwh" }."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            zone_named(name)
        return name


class _Sources(Settings):
    file: InputFiles | None = None
    """CSV, Excel or Parquet, with the columns time, sgen.3.p_mw, load.7.q_mvar and so on, or with factors."""
    sgens: str | None = None
    """The column of factors for all sgens. A factor multiplies the net's `p_mw` and `q_mvar`."""
    loads: str | None = None
    """Likewise for all loads."""
    storages: str | None = None
    """Likewise for all storages."""
    gens: str | None = None
    """Likewise for the P of all gens."""
    type: dict[str, str] = Field(default_factory=dict)
    """The column of factors by the units' `type`, as in { PV = "solar" }."""
    element: dict[str, str] = Field(default_factory=dict)
    """The column of factors by element, as in { "sgen.3" = "wind" }."""
    normalise: bool | None = None
    """True divides each column of factors by its largest value. False takes it as it is, even if it is in MW."""
    fill_gaps: bool = False
    """True interpolates across missing rows and empty cells, which are otherwise refused."""


class ProfileSettings(Dialect, _Sources):
    """Time series. With none, the net's values hold."""

    per_file: dict[str, Dialect] = Field(default_factory=dict)
    """Keys for one of several files, by its name. They go before those under `[profiles]`."""

    @property
    def files(self) -> list[Path]:
        return self.file if isinstance(self.file, list) else [self.file] if self.file else []

    def dialect(self, path: Path) -> Dialect:
        tables: list[Dialect] = [self, *(one for name, one in self.per_file.items() if _is_called(path, name))]
        keys = {key: value for one in tables for key, value in one if key in Dialect.model_fields and value is not None}
        return Dialect.model_validate(
            keys | {"rename": {old: new for one in tables for old, new in one.rename.items()}}
        )

    @model_validator(mode="after")
    def _about_its_files(self) -> Self:
        if self.file is None and (given := [name for name, value in self if value]):
            raise ValueError(f"{given[0]} describes a file, so give file too")
        for name in self.per_file:
            if not any(_is_called(path, name) for path in self.files):
                raise ValueError(f"per_file names {name!r}, which file does not list.{self._meant(name)}")
        return self

    def _meant(self, name: str) -> str:
        return suggestion(name, [path.name for path in self.files])


class ForecastSettings(ForecastErrors):
    """Regions and each interval's first dispatch rest on forecasts, and the grid runs on the profiles."""

    profiles: ProfileSettings = ProfileSettings()
    """Your own forecasts. Their units get no drawn errors, and `sgens` and `loads` only say how wrong they may be."""

    @property
    def is_set(self) -> bool:
        return bool(self.sgens or self.loads or self.profiles.file)


def _is_called(path: Path, name: str) -> bool:
    """By its name, with as many of its folders as tell it from the others."""
    parts = tuple(part for part in name.replace("\\", "/").split("/") if part not in ("", ".", ".."))
    return path.parts[-len(parts) :] == parts
