"""The seam between the policy and a controller: the built-in one, a user's class, or a program outside."""

from collections.abc import Awaitable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Any

from flexloop.agents.messages import Measurement, Offer, PlantSetpoints, Setpoint, is_voltage
from flexloop.grid.controls import Controls
from flexloop.grid.split import Terminals

Order = Setpoint | PlantSetpoints
Addressee = str | None  # a DSO's name, or None for the HV plants


class Cause(Flag):
    """What has changed since the controller was last asked. With none, the measurement shows its own doing."""

    NONE = 0
    INTERVAL = auto()
    DISTURBANCE = auto()
    REGIONS = auto()
    REACH = auto()  # someone has fallen silent, or answers again


@dataclass(frozen=True)
class ControllerInput:
    """All that a controller is told."""

    time_ms: int
    sequence: int  # that its orders will get
    measurement: Measurement
    offers: Mapping[str, Offer]  # recent enough, and of DSOs that answer
    cause: Cause
    standing: Mapping[Addressee, Order]  # its last order to each
    confirmed: Collection[Addressee]  # those whom the measurement shows under that order
    settled: bool  # no order is on its way, but to the silent, and no unit is
    dispatches_left: int
    is_schedule: bool = False  # an interval's first, in a run with forecasts
    equivalents: Mapping[str, Offer] = field(default_factory=dict)  # the last offers that have one, however old


@dataclass(frozen=True)
class Decision:
    orders: list[Order] = field(default_factory=list)
    computed: bool = True  # whether it takes `controller.computing_s`
    sequence: int = 0  # of a controller that numbers its own decisions
    spent_s: float | None = None  # of one that has also waited for the wall clock


class Controller:
    """Decides what to send; when it is asked, and all that becomes of its orders, is the policy's affair.

    This base never acts.
    """

    is_alive = True  # the setpoints of one that has stopped answering are left to lapse

    def decide(self, given: ControllerInput) -> Decision | Awaitable[Decision | None] | None:
        """None if the input calls for no decision."""
        return None

    def watch(self, given: ControllerInput) -> None:
        """Takes the place of `decide` once the interval's dispatches are used up."""

    def report(self, step: int) -> dict[str, Any]:
        """Its work in an interval, as columns of the run's `steps` table."""
        return {}

    def save(self) -> dict[str, Any]:
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Takes up what `save` gave."""


def addressee(order: Order) -> Addressee:
    return order.dso if isinstance(order, Setpoint) else None


def last_to_each(orders: Iterable[Order]) -> list[Order]:
    return list({addressee(order): order for order in orders}.values())


def releases(order: Order) -> bool:
    """Whether it leaves nothing standing that could lapse."""
    if isinstance(order, PlantSetpoints):
        return not order.setpoints
    return order.p_mw is None and order.q_mvar is None and not order.batteries_mw and not order.clusters


def release(to: Addressee) -> Order:
    return PlantSetpoints(setpoints={}) if to is None else Setpoint(dso=to)


def order_fault(order: Order, dsos: Terminals, plants: Collection[str], controls: Controls) -> str | None:
    """Why an order cannot be sent."""
    if isinstance(order, PlantSetpoints):
        unknown = (f"the HV grid has no {name}" for name in sorted(order.setpoints) if name not in plants)
        return next(unknown, None) or controls.fault(order.controls)
    if order.dso not in dsos:
        return f"there is no DSO {order.dso}"
    if isinstance(dsos[order.dso], list):
        if order.p_mw is not None or order.q_mvar is not None:
            return f"DSO {order.dso} has several infeeds, and so takes `clusters` in place of p_mw and q_mvar"
        if order.clusters and not order.equivalent:
            return "`clusters` needs `equivalent`, the number of the one that has them"
    elif order.clusters:
        return f"DSO {order.dso} has one terminal, and so no clusters"
    return None if order.vm_pu is None or is_voltage(order.vm_pu) else f"vm_pu is {order.vm_pu}"
