"""The scenario's tables that say what is simulated: grid, profiles, flexibility and limits."""

from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from flexloop._settings import Settings
from flexloop.grid.split import BOUNDARY_KV
from flexloop.grid.units import Q_PER_RATED


def _from_scenario(path: Path, info: ValidationInfo) -> Path:
    return Path((info.context or {}).get("folder", "."), path.expanduser()).resolve()


InputFile = Annotated[Path, AfterValidator(_from_scenario)]


class GridSettings(Settings):
    """The grid: give exactly one source."""

    simbench: str | None = None
    """A SimBench code. It brings its own profiles."""
    file: InputFile | None = None
    """A pandapower JSON file with the HV and MV grids. Paths count from the scenario file."""
    boundary_kv: float = Field(default=BOUNDARY_KV, gt=0)
    """Buses of a lower voltage belong to DSOs."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.simbench is None) == (self.file is None):
            raise ValueError("give either simbench or file")
        return self


class ProfileSettings(Settings):
    """Time series. With none, the net's values hold."""

    file: InputFile | None = None
    """A CSV file with the columns time, sgen.3.p_mw, load.7.q_mvar and so on."""


class FlexibilitySettings(Settings):
    """What units can do where the net's OPF columns do not say."""

    q_per_rated: float = Field(default=Q_PER_RATED, ge=0, le=1)
    """An sgen gives Q within this share of its `sn_mva`, either way."""
