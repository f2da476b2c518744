"""The scenario's tables that say what is simulated: grid, flexibility and limits."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    Field,
    StrictBool,
    StrictFloat,
    ValidationInfo,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_validator,
)

from flexloop.grid.split import BOUNDARY_KV
from flexloop.grid.units import INJECTION_SIGN, Q_PER_RATED
from flexloop.inputs.grids.curves import checked_curve, checked_steps
from flexloop.inputs.paths import InputFile
from flexloop.settings import Settings

GRID_SOURCES = ("simbench", "file", "pandapower")
MAX_ATTACHED = 2000


Shape = Literal[
    "grid-code", "rectangle", "triangle", "circle", "VDE-AR-N 4105", "VDE-AR-N 4110", "VDE-AR-N 4120", "IEEE 1547"
]
Cell = StrictBool | StrictFloat | str
Factor = Annotated[float, Field(ge=0, le=1000, strict=True)]
Curve = list[tuple[float, float]] | str


def _require_order(settings: Settings, low: str, high: str) -> None:
    bounds = getattr(settings, low), getattr(settings, high)
    if None not in bounds and bounds[0] > bounds[1]:
        raise ValueError(f"{low} is above {high}")


class NetSource(Settings):
    file: InputFile | None = None
    """pandapower JSON or Excel, MATPOWER, CGMES, UCTE or PSS/E. Paths count from the scenario."""
    pandapower: str | None = None
    """One of pandapower's own networks, such as "mv_oberrhein" or "case118"."""
    arguments: dict[str, bool | int | float | str] = Field(default_factory=dict)
    """For that network's function, such as { scenario = "generation" }."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        sources = [name for name in GRID_SOURCES if name in type(self).model_fields]
        if sum(getattr(self, name) is not None for name in sources) != 1:
            raise ValueError(f"give exactly one of {', '.join(sources)}")
        if self.arguments and self.pandapower is None:
            raise ValueError("arguments go with pandapower, the name of a network")
        return self


class TransformerSettings(Settings):
    """A transformer between an HV bus and an MV net's busbar, whose voltages it takes as its own."""

    sn_mva: float = Field(gt=0, le=1e5)
    """Its rating."""
    vk_percent: float = Field(gt=0, le=100)
    """Its short-circuit voltage."""
    vkr_percent: float = Field(default=0, ge=0)
    """The real part of that."""
    tap_steps: int = Field(default=9, ge=0, le=50)
    """To either side of neutral. The tap changer holds the voltage of the MV net's ext_grid."""
    tap_step_percent: float = Field(default=1.5, gt=0, le=10)
    """The size of a step."""

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.vkr_percent >= self.vk_percent:
            raise ValueError("vkr_percent must be below vk_percent")
        if self.tap_steps * self.tap_step_percent > 50:
            raise ValueError("tap_steps times tap_step_percent must be 50 or less")
        return self


class MvGridSettings(NetSource):
    """An MV net to attach to the grid. Its ext_grid stands for the HV bus. Give `file` or `pandapower`."""

    bus: int | str | list[int | str]
    """The HV bus, by index or name; or a list, with one for each of the net's ext_grids."""
    name: str | None = Field(default=None, pattern=r"^\w([\w -]*\w)?$", max_length=100)
    """The DSO's name, of letters, digits, spaces, - and _. Default: "mv1", "mv2" and so on."""
    transformer: str | TransformerSettings | None = None
    """For a net that begins at the MV busbar: a pandapower type such as "40 MVA 110/20 kV", or a table of keys."""

    @field_validator("transformer", mode="wrap")
    @classmethod
    def _type_or_table(cls, value: Any, validate: ValidatorFunctionWrapHandler) -> Any:
        """A fault in a table is reported as such, and not also as the table being no string."""
        return TransformerSettings.model_validate(value) if isinstance(value, dict) else validate(value)


class LevelLimits(Settings):
    """The limits of one voltage level. What is left out is as the net has it, or else 0.9 pu, 1.1 pu and 100 %."""

    min_vm_pu: float | None = Field(default=None, ge=0.5, le=1.5)
    """For each bus."""
    max_vm_pu: float | None = Field(default=None, ge=0.5, le=1.5)
    """For each bus."""
    max_loading_percent: float | None = Field(default=None, gt=0, le=1e6)
    """For each line and transformer. An HV/MV transformer counts as MV."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        _require_order(self, "min_vm_pu", "max_vm_pu")
        return self


class LimitSettings(Settings):
    """Limits, in place of the net's own."""

    hv: LevelLimits = LevelLimits()
    """From the last `boundary_kv` up."""
    mv: LevelLimits = LevelLimits()
    """Below it."""
    only_missing: bool = False
    """True keeps the limits that the net gives, and fills in the rest."""


class TableFactors(Settings):
    sgens: Factor | None = None
    """For all sgens."""
    loads: Factor | None = None
    """For all loads."""
    storages: Factor | None = None
    """For all storages."""

    @property
    def by_table(self) -> dict[str, float]:
        return {table: factor for table in INJECTION_SIGN if (factor := getattr(self, f"{table}s")) is not None}


class ScaleSettings(TableFactors):
    """Factors on units' power, rating, bounds and capacity. Several for one unit multiply, and 0 takes it out."""

    type: dict[str, Factor] = Field(default_factory=dict)
    """By the units' `type`, such as "PV"."""
    dso: dict[str, Factor | TableFactors] = Field(default_factory=dict)
    """By DSO: a number for all its units, or a table."""
    element: dict[str, Factor] = Field(default_factory=dict)
    """By element, such as "sgen.3"."""


def _descending(boundary_kv: float | list[float]) -> float | list[float]:
    levels = boundary_kv if isinstance(boundary_kv, list) else [boundary_kv]
    if not (levels and all(upper > lower for upper, lower in pairwise([*levels, 0]))):
        raise ValueError("give a voltage above 0, or several from the top down, like [150, 60]")
    return boundary_kv


class GridSettings(NetSource):
    """The grid: give exactly one of `file`, `pandapower` and `simbench`."""

    simbench: str | None = None
    """A SimBench code. It brings its own profiles."""
    boundary_kv: Annotated[float | list[float], AfterValidator(_descending)] = BOUNDARY_KV
    """Buses of a lower voltage belong to DSOs. A list, from the top down, gives operators in cascade."""
    mv_gens: Literal["flexible", "fixed"] = "flexible"
    """A DSO's gens give Q within their limits. With "fixed", a grid with gens stays in the TSO's model."""
    several_infeeds: Literal["flexible", "fixed"] = "flexible"
    """A grid that is fed from several HV buses is a DSO too. With "fixed", it stays in the TSO's model."""
    mv: list[MvGridSettings] = Field(default_factory=list, max_length=MAX_ATTACHED)
    change: dict[str, dict[str, Cell]] = Field(default_factory=dict)
    """New values by element and pandapower's column, as `max_i_ka = 0.8` under `[grid.change."line.53"]`."""
    limits: LimitSettings = LimitSettings()
    scale: ScaleSettings = ScaleSettings()

    @property
    def boundaries_kv(self) -> list[float]:
        return self.boundary_kv if isinstance(self.boundary_kv, list) else [self.boundary_kv]


class UnitSettings(Settings):
    """What some units can do, in place of what the net says. Signs are pandapower's."""

    controllable: bool | None = None
    """False: they take no part. Default: true as soon as any other key is set for them."""
    shape: Shape | None = None
    """As under `flexibility`. Default: "triangle" if `cos_phi` is set here, "rectangle" if `q_per_rated` is."""
    q_per_rated: float | None = Field(default=None, ge=0, le=1)
    """For a rectangle, or for "grid-code"."""
    cos_phi: float | None = Field(default=None, ge=0.1, le=1)
    """For a triangle."""
    min_p_share: float | None = Field(default=None, ge=0, le=1)
    """The share of its power that a unit keeps: 0.7 lets 30 % be curtailed or shed, and 1 leaves only Q."""
    min_p_mw: float | None = None
    """A fixed bound, in place of `min_p_share`."""
    max_p_mw: float | None = None
    """A fixed bound. An sgen's profile still caps it."""
    min_q_mvar: float | None = None
    """A fixed bound, which the shape may narrow."""
    max_q_mvar: float | None = None
    """Likewise."""
    p_per_rated: float | None = Field(default=None, ge=0, le=1)
    """For a storage: it charges and discharges within this share of its `sn_mva`, unless a fixed bound is set here."""
    soc_percent: float | None = Field(default=None, ge=0, le=100)
    """For a storage: its state of charge at the start."""
    shift_mwh: float | None = Field(default=None, gt=0, le=1e6)
    """For a load: by how much energy it may be behind its profile, or ahead of it."""
    ramp_mw_per_min: float | None = Field(default=None, gt=0, le=1e6)
    """How fast its P follows a setpoint. A gen takes no key but this and the next."""
    ramp_percent_per_min: float | None = Field(default=None, gt=0, le=1e6)
    """The same, in percent of its rating."""
    q_of_u: Curve | None = None
    """Points [vm_pu, Q as a share of the rating]; or "VDE-AR-N 4105", "VDE-AR-N 4110" or "IEEE 1547"."""
    p_of_u: Curve | None = None
    """For an sgen: points [vm_pu, the most P as a share of the rating]; or "IEEE 1547"."""
    cos_phi_of_p: Curve | None = None
    """For an sgen: points [P as a share of the rating, power factor], drawing Q; or "VDE-AR-N 4105"."""
    p_steps: list[float] | None = None
    """For an sgen: the only caps that it takes, as shares of its rating."""

    @field_validator("q_of_u", "p_of_u", "cos_phi_of_p", "p_steps", mode="before")
    @classmethod
    def _sound_curve(cls, value: Any, info: ValidationInfo) -> Any:
        key = str(info.field_name)
        return None if value is None else checked_steps(value) if key == "p_steps" else checked_curve(key, value)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_order(self, "min_p_mw", "max_p_mw")
        _require_order(self, "min_q_mvar", "max_q_mvar")
        if self.min_p_share is not None and self.min_p_mw is not None:
            raise ValueError("give min_p_share or min_p_mw, not both")
        if self.ramp_mw_per_min and self.ramp_percent_per_min:
            raise ValueError("give ramp_mw_per_min or ramp_percent_per_min, not both")
        for key, shapes in (("cos_phi", ["triangle"]), ("q_per_rated", ["rectangle", "grid-code"])):
            if getattr(self, key) is not None and self.implied_shape not in shapes:
                raise ValueError(f"{key} is for a {shapes[0]}, and the shape here is a {self.implied_shape}")
        return self

    @property
    def implied_shape(self) -> Shape | None:
        return self.shape or ("triangle" if self.cos_phi else None if self.q_per_rated is None else "rectangle")


class FlexibilitySettings(Settings):
    """What sgens can do where the net's OPF columns do not say. The tables below it go before the net."""

    shape: Shape = "grid-code"
    """Q within a share of the rating, narrowing at low P and within `sn_mva`; within that share alone; within a power
    factor; within `sn_mva` alone; or as a named grid code has it."""
    q_per_rated: float = Field(default=Q_PER_RATED, ge=0, le=1)
    """In a rectangle or with "grid-code", an sgen gives Q within this share of its `sn_mva`, either way."""
    cos_phi: float = Field(default=0.95, ge=0.1, le=1)
    """In a triangle, the lowest power factor, leading or lagging."""
    local_control: bool = True
    """False: no unit follows a curve of its own, whatever the tables below or the net say."""
    sgens: UnitSettings = UnitSettings()
    """For all sgens."""
    loads: UnitSettings = UnitSettings()
    """For all loads."""
    storages: UnitSettings = UnitSettings()
    """For all storages."""
    type: dict[str, UnitSettings] = Field(default_factory=dict)
    """By the units' `type`, such as "PV". It goes before the three above."""
    element: dict[str, UnitSettings] = Field(default_factory=dict)
    """By element, such as "sgen.3" or "load.Dairy". It goes before all others."""
