"""The scenario file."""

from datetime import datetime

from pydantic import Field, field_validator

from flexloop.agents.prices import Prices
from flexloop.agents.settings import ControllerSettings, DsoSettings, Event, Response
from flexloop.grid.security import Security
from flexloop.inputs.grids.inaccuracy import Errors
from flexloop.inputs.grids.settings import FlexibilitySettings, GridSettings
from flexloop.inputs.series.settings import ForecastSettings, ProfileSettings
from flexloop.physical.hv_flow import PowerFlowSettings
from flexloop.physical.links import Links
from flexloop.results.writer import Recording
from flexloop.scenarios.peer_settings import External, Hardware
from flexloop.scenarios.placement import Placement
from flexloop.settings import Settings
from flexloop.simulators.pacer import Realtime

MAX_STEPS = 100_000_000


class TimeSettings(Settings):
    """The span of the run."""

    start: datetime | None = None
    """On the profiles' clock. Default: their first row."""
    steps: int | None = Field(default=None, ge=1, le=MAX_STEPS)
    """How many intervals. Default: as many as the profiles cover, or 1 without profiles."""
    interval_s: float = Field(default=900.0, ge=0.1, le=366 * 86400)
    """Profiles are averaged over a longer interval than theirs, and interpolated for a shorter one."""

    @field_validator("interval_s")
    @classmethod
    def _whole_milliseconds(cls, seconds: float) -> float:
        if abs(seconds * 1000 - round(seconds * 1000)) > 1e-6:
            raise ValueError("must be whole milliseconds")
        return seconds


class Scenario(Settings):
    grid: GridSettings
    profiles: ProfileSettings = ProfileSettings()
    time: TimeSettings = TimeSettings()
    flexibility: FlexibilitySettings = FlexibilitySettings()
    controller: ControllerSettings = ControllerSettings()
    security: Security | None = None
    prices: Prices = Prices()
    errors: Errors = Errors()
    forecast: ForecastSettings = ForecastSettings()
    dsos: DsoSettings = DsoSettings()
    response: Response = Response()
    links: Links = Links()
    events: list[Event] = Field(default_factory=list)
    power_flow: PowerFlowSettings = PowerFlowSettings()
    realtime: Realtime | None = None
    hardware: list[Hardware] = Field(default_factory=list, max_length=200)
    external: External = External()
    placement: Placement = Placement()
    record: Recording = Recording()
