"""What can be set on the agents. Each class is also a table of the scenario file."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from flexloop.grid.controls import Kind
from flexloop.grid.taps import TapControl
from flexloop.settings import Settings

DISPATCHES_PER_CAUSE = 6


class ControllerSettings(Settings):
    """The TSO's controller."""

    method: Literal["lp", "milp-2d", "milp-3d", "pro-rata", "feedback", "none"] = "lp"
    """An optimum on regions as convex forms, as trapezoids at the measured voltage, or as cells in P × V; one of the
    two reference controllers; or no control at all."""
    convex: Literal["inner", "hull"] = "inner"
    """The LP's form of a region: "inner" can be delivered in full, the paper's "hull" cannot."""
    controls: list[Kind] = Field(default=["automatic"])
    """The TSO's own controls: its automatic taps and controllable gens, all its taps, its shunts, and its gens."""
    horizon: int = Field(default=1, ge=1, le=672)
    """Over how many intervals, the present one included, storages, shiftable loads and ramps are planned."""
    risk: float | None = Field(default=None, ge=0.001, le=0.5)
    """The chance that an interval's first dispatch ends violated, for errors of forecasts and meters. Default: none."""
    margin_percent: float = Field(default=0.0, ge=0, le=100)
    """A fixed margin: every plan stays so far below each loading limit."""
    margin_pu: float = Field(default=0.0, ge=0, le=0.2)
    """Likewise inside each voltage limit."""
    segments: int = Field(default=6, ge=1, le=200)
    """The MILPs' number of strips along P. Along V there is one between each two slices."""
    max_iterations: int | None = Field(default=None, ge=1, le=100)
    """Dispatches per interval, at most. Repeats and renewals of a setpoint do not count. Default: six at the start,
    and five for each further cause, such as a switching or a lost contact."""
    time_limit_s: float = Field(default=60.0, gt=0)
    """For one decision. When it is reached the best plan so far goes out, and the interval is marked "time limit"."""
    computing_s: Annotated[float, Field(ge=0, le=1e6)] | Literal["measured"] = 0.0
    """Simulated time that a decision takes: a fixed figure, or "measured", which makes a run unrepeatable."""
    max_region_age_s: float | None = Field(default=None, ge=0, le=1e9)
    """A DSO whose last region is older counts as inflexible. Default: four intervals, and at least 60 s, on top of
    the longest time that its regions have been on their way."""

    @property
    def fixed_computing_s(self) -> float:
        return 0.0 if self.computing_s == "measured" else self.computing_s


class DsoSettings(Settings):
    """All DSO agents."""

    span_pu: float = Field(default=0.03, ge=0.001, le=0.2)
    """How far a region reaches beyond the measured voltage, and beyond the HV limit if that is broken."""
    vm_pu: list[Annotated[float, Field(ge=0.5, le=1.5)]] | None = Field(default=None, min_length=1, max_length=100)
    """Fixed voltages for the slices, in place of `span_pu`."""
    clusters: int = Field(default=16, ge=1, le=100)
    """How many clusters a DSO with several infeeds offers for P, and how many for Q."""
    taps: TapControl = TapControl()
    """The tap changers."""
    threads: int | None = Field(default=None, ge=1, le=1024)
    """For tracing regions. Default: all cores. Results do not depend on it."""


class Response(Settings):
    """How DERs and HV plants answer setpoints."""

    delay_s: float = Field(default=0.0, ge=0, le=1e6)
    """From a setpoint's arrival until it takes effect."""
    time_constant_s: float = Field(default=0.0, ge=0, le=1e4)
    """Of a first-order lag with which each unit's P and Q then follow."""
    hold_s: float | None = Field(default=None, gt=0, le=1e9)
    """How long a setpoint stands without a newer one. Default: four intervals, and at least 60 s, on top of twice
    `controller.computing_s` and twice the largest `jitter_s`."""


class Event(Settings):
    """A scheduled disturbance."""

    at_s: float = Field(ge=0, le=1e10)
    """Since the run began."""
    element: str = Field(pattern=r"^(line|trafo|trafo3w|load|sgen|storage)\.\d+$")
    """A branch such as "line.3", or a unit such as "load.7"; in the HV grid or in an MV grid."""
    in_service: bool | None = None
    """For a branch: false trips it, true brings it back."""
    step_p_mw: float | None = Field(default=None, ge=-1e6, le=1e6)
    """For a unit: added to its profile from then on."""
    step_q_mvar: float | None = Field(default=None, ge=-1e6, le=1e6)
    """Likewise for Q."""

    @model_validator(mode="after")
    def _fits_element(self) -> Self:
        steps = self.step_p_mw is not None or self.step_q_mvar is not None
        if self.element.startswith(("line", "trafo")):
            if self.in_service is None or steps:
                raise ValueError(f"an event on {self.element} takes in_service, and no step")
        elif self.in_service is not None or not steps:
            raise ValueError(f"an event on {self.element} takes step_p_mw or step_q_mvar, and no in_service")
        return self
