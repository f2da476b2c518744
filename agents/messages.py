"""Everything that passes between the agents. As JSON it is the same in one process and on any wire.

Times are simulated milliseconds since the run began. `sequence` grows with each message of one kind from one sender.
A DSO's P and Q are what its grid draws; elements such as "sgen.3" keep pandapower's signs.
"""

from typing import Annotated, Any, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter

_Count = Annotated[int, Field(ge=0, lt=2**63)]
FULL_SCALE = 1e6  # of a power or a loading in a message
_Power = Annotated[float, Field(ge=-FULL_SCALE, le=FULL_SCALE)]
_Voltage = Annotated[float, Field(ge=0, le=3)]
_Coefficient = Annotated[float, Field(ge=-1e9, le=1e9)]
_Size = Annotated[float, Field(ge=0, le=1e9)]
_Price = _Size
_Cost = Annotated[float, Field(ge=-1e15, le=1e15)]
_Index = Annotated[int, Field(ge=0, le=10_000_000)]
_Angle = Annotated[float, Field(ge=-360, le=360)]

TSO = ""  # as a name among those of the DSOs
PLAUSIBLE_VM_PU = (0.5, 1.5)
MAX_MVA = 1e4  # beyond any one connection point; such a figure is in the wrong unit, or garbage
ANY_VOLTAGE_PU = 3.0  # as a band: the DSO never acts on a trial voltage


def is_voltage(vm_pu: float) -> bool:
    """Whether a figure can be a working grid's voltage in per unit."""
    return PLAUSIBLE_VM_PU[0] <= vm_pu <= PLAUSIBLE_VM_PU[1]


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


class _Message(_Model):
    version: Literal[1] = 1
    time_ms: _Count
    """When it was sent."""
    sequence: _Count


class Pace(NamedTuple):
    """As an order states it."""

    within_s: float = 0.0
    evenly: bool = False


class _Order(_Message):
    """flexloop fills in the time and the sequence."""

    time_ms: _Count = 0
    """When it was sent."""
    sequence: _Count = 0
    within_s: _Size = 0.0
    """Above 0, the time in which it is to be reached. A DSO shares its move among as many units as that takes. A unit
    that goes back towards its baseline takes that long, since others are yet to take its place."""
    evenly: bool = False
    """Every move takes that long, also in Q, so that the grid passes only through mixtures of the two states."""

    @property
    def pace(self) -> Pace:
        return Pace(self.within_s, self.evenly)


class Draw(_Model):
    """What a DSO's grid draws from its HV bus at a voltage."""

    p_mw: _Power
    q_mvar: _Power
    vm_pu: _Voltage


class Infeed(Draw):
    """One terminal of a DSO that has several. Without supply its voltage is 0."""

    va_degree: _Angle


class Outline(_Model):
    vm_pu: _Voltage
    boundary: list[tuple[_Power, _Power]]
    """Points (p_mw, q_mvar), anticlockwise."""


class Battery(_Model):
    """Storages, shiftable loads or units with ramp limits, one or several as one, from the present interval on.

    Lists have an entry for each interval. Its move is what it draws beyond its owners' schedule.
    """

    name: str
    less_mw: list[_Size]
    """How much less it can draw."""
    more_mw: list[_Size]
    less_per_mwh: _Price
    more_per_mwh: _Price
    gain: tuple[_Power, _Power] = (1.0, 0.0)
    """The MW and Mvar at the HV bus for each MW of its move."""
    charging_mw: list[_Power] = []
    """By the schedule. Empty, like the next two, if it holds no energy."""
    spare_mwh: list[_Size] = []
    """How much less it may hold at each interval's end than the schedule leaves."""
    room_mwh: list[_Size] = []
    owed_mwh: _Power = 0.0
    """How much more it would hold at the end if it had never been moved."""
    efficiency: Annotated[float, Field(gt=0, le=1)] = 1.0
    """Each way."""
    self_discharge_per_h: Annotated[float, Field(ge=0, le=1)] = 0.0
    ramp_mw: list[tuple[_Size, _Size]] = []
    """By how much its move may fall and rise from each interval to the next. Empty without ramp limits."""
    relief: list[Annotated[float, Field(ge=0, le=10)]] = []
    """For each MW of its move: how much less the DSO has to curtail for its own limits. Empty if nothing."""
    cluster: _Index | None = None
    """With several infeeds: the cluster at whose node it moves."""


class Prospect(_Model):
    """A rough region for one interval, with the batteries on their schedule."""

    p_mw: _Power
    """The draw once the DSO has kept its own limits."""
    q_mvar: _Power
    less: list[tuple[_Size, _Price]] = []
    """Steps (MW, price per MWh) by which it can draw less."""
    more: list[tuple[_Size, _Price]] = []
    q_reach_mvar: tuple[_Size, _Size] = (0.0, 0.0)
    """How much less and more Q its units can give."""
    curtailed: tuple[_Size, _Price] = (0.0, 0.0)
    """The MW that it curtails for its own limits, and their price."""


class Outlook(_Model):
    """What is expected over `controller.horizon`, beginning with the message's own interval."""

    batteries: list[Battery] = []
    prospects: list[Prospect] = []
    """From a DSO."""
    units: dict[str, list[tuple[_Power, _Power]]] = {}
    """From the HV grid: (p_mw, q_mvar) of each unit if it is left alone."""
    by_node: dict[_Index, list[Prospect]] = {}
    """With several infeeds, in place of `prospects`: by node of the equivalent, and in addition to its `draws`."""


class Spread(_Model):
    """How wrong the forecast of one or several units' P may be.

    The truth is the forecast + `common_mw` × the factor + `own_mw` × a number of its own. Both are standard normal.
    """

    factor: str
    """Such as "sgen.PV" or "load". All spreads that name it share it."""
    common_mw: _Size
    own_mw: _Size
    room_mw: tuple[_Size, _Size]
    """How much lower and how much higher the truth can be."""
    effect: tuple[_Power, _Power]
    """The MW and Mvar by which each MW of the error changes the unit's power, or the DSO's draw."""
    curtailable: bool = False
    node: _Index | None = None
    """With several infeeds: the node of the equivalent whose draw it changes."""


class Cluster(_Model):
    """Units of a DSO with several infeeds that move together, one way from their baseline."""

    node: _Index
    size: tuple[_Power, _Power]
    """How many MW and Mvar more its node can draw; negative for less. Any amount from 0 to that can be taken."""
    price: tuple[_Price, _Price]
    """Per MWh and per Mvarh that is taken."""
    taken: tuple[_Power, _Power] = (0.0, 0.0)
    """The amount at present."""
    seconds: _Size = 0.0
    """That its ramps need for its whole P."""


class Equivalent(_Model):
    """The grid of a DSO with several infeeds, as a network without names. Its first nodes are the terminals.

    It is in per unit of 1 MVA. A matrix is a list of entries (row, column, real part, imaginary part).
    The TSO solves v conj(admittance v) = -(draws + what it takes), and keeps abs(monitored v) within the limits.
    """

    buses: list[int]
    """The HV bus of each terminal."""
    admittance: list[tuple[_Index, _Index, _Cost, _Cost]]
    draws: list[tuple[_Power, _Power]]
    """(p_mw, q_mvar) at each node, with no cluster taken."""
    voltages: list[tuple[_Voltage, _Angle]]
    """(vm_pu, va_degree) of each node, in the state that it was made in. In an exchange the terminals are enough."""
    current_share: list[tuple[_Power, _Power]] = []
    """The shares of each node's P and Q that grow with its voltage. Empty if there are none."""
    impedance_share: list[tuple[_Power, _Power]] = []
    """Likewise with the voltage's square."""
    monitored: list[tuple[_Index, _Index, _Cost, _Cost]] = []
    """The magnitudes of this matrix times the voltages are voltages in pu, and after those loadings in percent."""
    vm_limits_pu: list[tuple[_Size, _Size]] = []
    max_loading_percent: list[_Size] = []
    parabolas: list[tuple[_Index, _Cost, _Cost, _Cost, _Cost, _Cost, _Cost]] = []
    """In an exchange, what the areas below draw besides: a node, and the factors of 1, V and V² for P and Q."""
    clusters: list[Cluster] = []
    number: _Count = 0
    """By which a setpoint names it. In an offer it is above 0, and new each time."""


class Forecast(_Model):
    """What the units of the HV grid were expected to do in this interval."""

    units: dict[str, tuple[_Power, _Power]]
    """(p_mw, q_mvar) without setpoints."""
    p_limits_mw: dict[str, tuple[_Power, _Power]] = {}
    """As in the measurement."""
    spreads: dict[str, Spread] = {}
    """By unit. The others' forecasts are right."""


class Offer(_Message):
    """DSO to controller: the region for one interval."""

    kind: Literal["region"] = "region"
    dso: str
    baseline: Draw | None
    """The draw without curtailment; null if that has no power flow solution."""
    halfspaces: list[tuple[_Coefficient, _Coefficient, _Coefficient, _Coefficient]]
    """Rows (a_p, a_q, a_v, b) of a_p P + a_q Q + a_v V <= b: the inner form. Empty if no region exists."""
    slices: list[Outline] = []
    """The true outlines. The hull and the MILPs are made from them."""
    least_bad: Draw | None = None
    """Where no region exists: the point that breaks the DSO's limits least."""
    costs: list[tuple[_Cost, _Cost, _Cost, _Cost]] = []
    """Rows (c_p, c_q, c_v, c_0). The largest c_p P + c_q Q + c_v V + c_0, and at least 0, is the cost of an hour
    there. Without rows the DSO has its flat price."""
    outlook: Outlook | None = None
    """With it, the region and its costs are those with the batteries on their schedule."""
    spreads: list[Spread] = []
    """Where the region rests on forecasts: how wrong they may be."""
    equivalent: Equivalent | None = None
    """With several infeeds, in place of a region. `baseline` is then the sum over the terminals."""
    expected: "Offer | None" = None
    """Beside an equivalent, which rests on the truth: the offer by the forecasts, for the schedule."""
    is_update: bool = False
    """The equivalent follows a setpoint or new voltages, and its grid has had no disturbance since the last one."""
    moving: bool = False
    """The equivalent shows units on their way."""
    ramps: list[tuple[_Power, _Size]] = []
    """Parts (MW, seconds) of the draw above the baseline, or below it if negative, with the time that each takes."""


class Reading(Draw):
    """The measurement at a DSO's connection point."""

    applied: _Count | None = None
    """The sequence of the last setpoint that has taken effect there; null if unknown."""
    lapsed: bool = False
    """That setpoint's hold time has run out."""
    moving: bool = False
    """Its units are still on their way."""
    baseline: Draw | None = None
    """Where its region rests on forecasts: the true baseline."""
    infeeds: list[Infeed] = []
    """Each terminal of a DSO that has several. The reading itself has their sum, and their mean voltage."""


class Measurement(_Message):
    """HV grid to controller."""

    kind: Literal["measurement"] = "measurement"
    converged: bool = True
    """False if the grid has no steady state; voltages and loadings are then absent."""
    vm_pu: dict[str, _Voltage]
    """By bus index. Buses without supply are left out."""
    loading_percent: dict[str, _Power]
    """By branch, such as "line.3"."""
    units: dict[str, tuple[_Power, _Power]]
    """(p_mw, q_mvar) of the sgens, loads and storages in the HV grid, and of gens whose P can change."""
    available: dict[str, tuple[_Power, _Power]] = {}
    """What units would run at without setpoints and without curves of their own, where that differs."""
    capped: list[str] = []
    """The sgens that cannot go above what is available, such as wind parks."""
    dsos: dict[str, Reading]
    out_of_service: list[str] = []
    """Branches that are off though the controller's model has them on."""
    in_service: list[str] = []
    """The reverse."""
    max_i_ka: dict[str, Annotated[float, Field(gt=0, le=1e6)]] = {}
    """The present ratings of the lines whose rating follows a profile. Their loading counts from that."""
    applied: _Count | None = None
    """The sequence of the last plant setpoints that have taken effect; null if unknown."""
    lapsed: bool = False
    """Their hold time has run out."""
    moving: bool = False
    """Units in the HV grid are still on their way. A measurement follows when all, also the DSOs', have arrived."""
    soc_percent: dict[str, _Power] = {}
    """The state of charge of the controllable storages in the HV grid."""
    p_limits_mw: dict[str, tuple[_Power, _Power]] = {}
    """The least and the most p_mw that a unit's energy or ramp limit allows in this interval."""
    silent: list[str] = []
    """The DSOs and HV units that do not answer setpoints. flexloop fills it in for the controller."""
    controls: dict[str, _Power] = {}
    """Where the TSO's own controls stand: each tap_pos, step and vm_pu, by element."""
    machines: dict[str, tuple[_Power, _Power]] = {}
    """(p_mw, q_mvar) that the gens and ext_grids give, for those that have bounds."""
    outlook: Outlook | None = None
    """Each of its batteries is the unit of that name."""
    forecast: Forecast | None = None
    """With it, the interval's first dispatch is to rest on forecasts."""


class Setpoint(_Order):
    """Controller to DSO. With no P, Q, batteries or clusters it releases the DSO."""

    kind: Literal["setpoint"] = "setpoint"
    dso: str
    p_mw: _Power | None = None
    """Null: curtail as little as possible."""
    q_mvar: _Power | None = None
    vm_pu: _Voltage | None = None
    """The terminal voltage that the controller expects."""
    batteries_mw: dict[str, _Power] = {}
    """The move of each battery in its outlook, by name. `p_mw` includes them."""
    clusters: list[tuple[_Power, _Power]] = []
    """With several infeeds, in place of P and Q: the MW and Mvar to take of each cluster."""
    equivalent: _Count = 0
    """The number of the equivalent that has those clusters."""


class PlantSetpoints(_Order):
    """Controller to the units in the HV grid. Those it does not name are released."""

    kind: Literal["plants"] = "plants"
    setpoints: dict[str, tuple[_Power | None, _Power | None]]
    """(p_mw, q_mvar) by element; null follows the profile."""
    controls: dict[str, _Power] = {}
    """A new tap_pos, step or vm_pu for the TSO's own controls, by element. They stay there, and never lapse."""


class Exchange(_Message):
    """DSO to HV grid: the physics of the connection point, so it is never delayed or lost."""

    kind: Literal["exchange"] = "exchange"
    dso: str
    vm_pu: _Voltage
    """The terminal voltage on which the DSO has acted."""
    p_mw: tuple[_Power, _Power, _Power]
    """With the DERs held, the draw at voltage V is c0 + c1 (V - vm_pu) + c2 (V - vm_pu)²."""
    q_mvar: tuple[_Power, _Power, _Power]
    uncontrolled_p_mw: tuple[_Power, _Power, _Power] | None = None
    """The same for the baseline; null if that is the draw itself."""
    uncontrolled_q_mvar: tuple[_Power, _Power, _Power] | None = None
    autonomous_p_mw: tuple[_Power, _Power, _Power] | None = None
    """The baseline had no order ever moved a storage or a tap; null if that makes no difference."""
    autonomous_q_mvar: tuple[_Power, _Power, _Power] | None = None
    band_pu: _Voltage = ANY_VOLTAGE_PU
    """If the voltage ends further than this from vm_pu, the DSO wants to act again. By default it never does."""
    applied: _Count | None = None
    """The sequence of the last setpoint that has taken effect; null if unknown."""
    lapsed: bool = False
    """That setpoint's hold time has run out."""
    moving: bool = False
    """Its units are still on their way."""
    gradual: bool = False
    """Nothing but that has changed since the last settled state."""
    curtailed_mw: Annotated[float, Field(ge=0, le=1e6)] | None = None
    """From an external DSO, for the record. Null: whatever it draws beyond its baseline."""
    solved: bool = True
    """False if the MV grid has no steady state; the draw is then the sum of its units."""
    starting: bool = False
    """The DSO needs a settled voltage before it can offer, and the measurement is to wait for its next exchange."""
    baseline: Draw | None = None
    """Where its region rests on forecasts: the true baseline, for the measurement."""
    equivalent: Equivalent | None = None
    """With several infeeds, in place of the parabolas. `band_pu` then holds for the terminals' voltage phasors."""
    uncontrolled: Equivalent | None = None
    """The same had no order ever moved anything; null if that makes no difference."""


class Terminal(_Message):
    """HV grid to DSO: the voltage at the connection point. Physics too."""

    kind: Literal["terminal"] = "terminal"
    dso: str
    vm_pu: _Voltage | None
    """Null if the bus has no supply, or the HV grid no steady state."""
    settled: bool
    """False while both grids are still being brought to agree; the DSO then answers with an exchange."""
    supplied: bool = True
    infeeds: list[Infeed] = []
    """Each terminal of a DSO that has several; empty if the HV grid has no steady state."""
    uncontrolled_vm_pu: _Voltage | None = None
    """What `vm_pu` would be, had no setpoint ever been sent."""


class Injections(_Message):
    """To an HV grid that is simulated outside: all that it needs for a power flow."""

    kind: Literal["injections"] = "injections"
    units: dict[str, tuple[_Power, _Power]]
    """(p_mw, q_mvar) of every sgen, load and storage in the HV grid."""
    dsos: dict[str, tuple[_Power, _Power]]
    """(p_mw, q_mvar) that each DSO with a region draws."""
    infeeds: dict[str, dict[str, tuple[_Power, _Power]]] = {}
    """Likewise for each DSO with clusters, by the index of each bus that it hangs on."""
    out_of_service: list[str] = []
    """Branches that the scenario's events have switched off."""
    in_service: list[str] = []
    """The reverse."""
    max_i_ka: dict[str, _Power] = {}
    """The present ratings of the lines whose rating follows a profile."""
    controls: dict[str, _Power] = {}
    """Where the TSO's own controls are to stand. Only those that the measurement reports count as moved."""


Message = Offer | Measurement | Setpoint | PlantSetpoints | Exchange | Terminal | Injections
_ANY: TypeAdapter[Message] = TypeAdapter(Annotated[Message, Field(discriminator="kind")])


def parse_message(data: Any) -> Message:
    """Validates a message's JSON form, as made by its `model_dump(mode="json")`."""
    return _ANY.validate_python(data)
