"""From a plan to the orders that carry it out."""

from collections.abc import Collection, Iterable, Mapping

from flexloop.agents.messages import Measurement, PlantSetpoints, Setpoint
from flexloop.agents.tso.controller import Addressee, Briefing, Order, addressee, release, releases
from flexloop.agents.tso.flexibility import Flexibility
from flexloop.agents.tso.model import Situation
from flexloop.dispatch.problem import Plan
from flexloop.grid.units import Units

SHORT_MVA = 0.05  # whoever misses a setpoint by more could not deliver it
_MOVED_MVA = 1e-3
_SAME_SETTING = 1e-4
_RELIED_ON = 0.5  # of a DSO's price, as the marginal price at its bus

_Pair = tuple[float | None, float | None]


def to_dso(name: str, situation: Situation, plan: Plan, region: Flexibility | None, *, firm: bool) -> Setpoint:
    """Unless it is `firm`, a DSO that need not curtail is asked for Q alone."""
    if name not in situation.dsos or not region:
        return Setpoint(dso=name)
    k = situation.dsos.index(name)
    resources = situation.problem.resources
    draw, vm_pu = -plan.injection.item(k), abs(plan.flow.voltage.item(node := resources.node.item(k)))
    # The region is a polygon inside the truth. Held to its P, a DSO would curtail just to make up the difference.
    # Where that relieves the grid about as cheaply as anything else does, the plan relies on it.
    worth = 0.0 if plan.marginal is None else plan.marginal.item(node).real
    firm |= draw.real > region.baseline.real + _MOVED_MVA and worth > _RELIED_ON * resources.mean_fall.item(k) > 0
    free = not firm and region.is_uncurtailed(draw, vm_pu)
    if free and abs(draw.imag - region.baseline.imag) < _MOVED_MVA:
        return Setpoint(dso=name, vm_pu=vm_pu)
    return Setpoint(dso=name, p_mw=None if free else draw.real, q_mvar=draw.imag, vm_pu=vm_pu)


def to_plants(
    situation: Situation, plan: Plan, units: Units, briefing: Briefing, stuck: Collection[str]
) -> PlantSetpoints:
    first, measurement = len(situation.dsos), briefing.measurement
    changes = (plan.injection - situation.problem.resources.baseline)[first:].tolist()
    powers = (plan.injection[first:] * units.sign[situation.plants]).tolist()
    setpoints = {
        units.names[k]: _where_moved(power, change)
        for k, power, change in zip(situation.plants.tolist(), powers, changes, strict=True)
        if max(abs(change.real), abs(change.imag)) >= _MOVED_MVA
    }
    if isinstance(last := briefing.standing.get(None), PlantSetpoints):
        # A stuck plant may only be part of the way there, and a release would undo that.
        setpoints |= {name: one for name, one in last.setpoints.items() if name in stuck}
    for name in measurement.available.keys() & measurement.silent:
        power = complex(*measurement.units[name])
        setpoints[name] = _where_moved(power, power - complex(*measurement.available[name]))
    return PlantSetpoints(setpoints=setpoints, controls=_to_controls(situation, plan, briefing))


def _to_controls(situation: Situation, plan: Plan, briefing: Briefing) -> dict[str, float]:
    """All of them or none. An order on its way may yet be lost, or be overtaken by this one."""
    if not (own := situation.problem.controls):
        return {}
    measured = own.controls.setting(briefing.measurement.controls, own.controls.initial)
    moves = own.controls.values(plan.setting, measured) or controls_under_way(briefing)
    return own.controls.values(plan.setting) if moves else {}


def controls_under_way(briefing: Briefing) -> dict[str, float]:
    last = briefing.standing.get(None)
    return last.controls if isinstance(last, PlantSetpoints) and None not in briefing.confirmed else {}


def as_measured(dso: str, measurement: Measurement) -> Setpoint:
    """For a silent DSO: an order that upsets nothing, whenever it gets through."""
    reading = measurement.dsos.get(dso)
    if reading is None or reading.lapsed or not reading.applied:
        return Setpoint(dso=dso)
    return Setpoint(dso=dso, p_mw=reading.p_mw, q_mvar=reading.q_mvar)


def is_needless(order: Order, briefing: Briefing) -> bool:
    """A release need not go to someone who is released, or is being told so again and again."""
    to = addressee(order)
    last = briefing.standing.get(to)
    if _controls(order):
        return False
    return releases(order) and (last is None or (releases(last) and (to in briefing.confirmed or briefing.settled)))


def change_nothing(orders: Iterable[Order], standing: Mapping[Addressee, Order]) -> bool:
    """Whether the orders are the standing ones, but for less than anyone is held to."""
    for order in orders:
        last = standing.get(addressee(order)) or release(addressee(order))
        new, old = by_target(order), by_target(last)
        if _off(_controls(order), _controls(last)):
            return False
        if new.keys() != old.keys() or any(_differ(new[name], old[name]) for name in new):
            return False
    return True


def not_followed(order: PlantSetpoints, measurement: Measurement) -> set[str]:
    """The plants and controls that are not where the order puts them."""
    return _off(order.controls, measurement.controls) | {
        name
        for name, wanted in order.setpoints.items()
        for asked, seen in zip(wanted, measurement.units.get(name, wanted), strict=True)
        if asked is not None and seen is not None and abs(asked - seen) > SHORT_MVA
    }


def _controls(order: Order) -> Mapping[str, float]:
    return order.controls if isinstance(order, PlantSetpoints) else {}


def _off(wanted: Mapping[str, float], found: Mapping[str, float]) -> set[str]:
    return {name for name, value in wanted.items() if name not in found or abs(value - found[name]) > _SAME_SETTING}


def by_target(order: Order) -> Mapping[str, _Pair]:
    """The P and Q that it asks of each DSO or plant."""
    return order.setpoints if isinstance(order, PlantSetpoints) else {order.dso: (order.p_mw, order.q_mvar)}


def _differ(one: _Pair, other: _Pair) -> bool:
    return any(
        a is not b if a is None or b is None else abs(a - b) > SHORT_MVA for a, b in zip(one, other, strict=True)
    )


def _where_moved(power: complex, change: complex) -> _Pair:
    return (
        power.real if abs(change.real) >= _MOVED_MVA else None,
        power.imag if abs(change.imag) >= _MOVED_MVA else None,
    )
