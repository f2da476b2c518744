"""The scenario's table for time series."""

from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from flexloop.inputs.paths import InputFile
from flexloop.inputs.series.clocks import zone_named
from flexloop.settings import Settings


class ProfileSettings(Settings):
    """Time series. With none, the net's values hold."""

    file: InputFile | None = None
    """CSV, Excel or Parquet, with the columns time, sgen.3.p_mw, load.7.q_mvar and so on, or with factors."""
    sgens: str | None = None
    """The column of factors for all sgens. A factor multiplies the net's `p_mw` and `q_mvar`."""
    loads: str | None = None
    """Likewise for all loads."""
    storages: str | None = None
    """Likewise for all storages."""
    type: dict[str, str] = Field(default_factory=dict)
    """The column of factors by the units' `type`, as in { PV = "solar" }."""
    element: dict[str, str] = Field(default_factory=dict)
    """The column of factors by element, as in { "sgen.3" = "wind" }."""
    sheet: str | None = None
    """Of an Excel workbook. Default: the one that holds time series."""
    timezone: str | None = None
    """The profiles' clock, such as "Europe/Berlin" or "+01:00". Default: as the file shows."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """For dates such as 01/02/2026. Default: as the file shows."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark. Default: as the file shows."""
    fill_gaps: bool = False
    """True interpolates across missing rows and empty cells, which are otherwise refused."""

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str | None) -> str | None:
        if name is not None:
            zone_named(name)
        return name

    @model_validator(mode="after")
    def _about_a_file(self) -> Self:
        if self.file is None and (given := [name for name, value in self if value]):
            raise ValueError(f"{given[0]} describes a file, so give file too")
        return self
