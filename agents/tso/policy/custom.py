"""A user's controller: any object with `decide(measurement, offers)`."""

import inspect
import json
import traceback
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from flexloop.agents.messages import Measurement, Offer, PlantSetpoints, Setpoint
from flexloop.agents.prices import Prices
from flexloop.agents.tso.policy.controller import Controller, ControllerInput, Decision, Order, order_fault
from flexloop.errors import InputError, RunError
from flexloop.grid.controls import Controls
from flexloop.grid.split import Terminals, buses_of
from flexloop.grid.tables import Net, copied
from flexloop.grid.units import Units
from flexloop.inputs.grids.inaccuracy import Errors

_ON_REQUEST = ("dispatches_left", "settled")  # of the input, for a `decide` with parameters of these names


class UserController(Protocol):
    """It may also have `start(net)`, `save()` and `restore(state)`. docs/how-to/own-controller.md describes them."""

    def decide(
        self, measurement: Measurement, offers: dict[str, Offer], /
    ) -> Iterable[Setpoint | PlantSetpoints] | None: ...


def name_of(controller: UserController) -> str:
    """Raises InputError for what is no controller."""
    if isinstance(controller, type):
        raise InputError(f"controller: pass an object, as in {controller.__name__}(), not its class.")
    name = type(controller).__name__
    if not callable(getattr(controller, "decide", None)):
        raise InputError(f"controller: {name} has no method decide(measurement, offers).")
    if hasattr(controller, "save") != hasattr(controller, "restore"):
        raise InputError(f"controller: {name} needs both save() and restore(state), or neither.")
    return name


class CustomController(Controller):
    """Whatever the user's object raises or wrongly returns ends the run under its name."""

    def __init__(
        self, user: UserController, net: Net, terminals: Terminals, prices: Prices, controls: Controls, errors: Errors
    ) -> None:
        self._user, self._name, self._controls = user, name_of(user), controls
        self._dsos, self._plants = terminals, set(Units.of(net).names)
        self._wanted = [name for name in _ON_REQUEST if _takes(user.decide, name)]
        if hasattr(user, "start"):
            self._call("start", _annotated(net, terminals, prices, errors))

    def decide(self, given: ControllerInput) -> Decision:
        # A copy, since the policy compares the next measurement with this one.
        measurement = given.measurement.model_copy(deep=True)
        extra = {name: getattr(given, name) for name in self._wanted}
        answer = self._call("decide", measurement, dict(given.offers), **extra)
        if not isinstance(answer, list | tuple | None):
            raise self._error(f"returned {type(answer).__name__} from decide(), in place of a list")
        for order in (orders := list(answer or ())):
            if not isinstance(order, Order):
                raise self._error(f"returned a {type(order).__name__}, which is no Setpoint or PlantSetpoints")
            if fault := order_fault(order, self._dsos, self._plants, self._controls):
                raise self._error(f"returned a setpoint that cannot be sent: {fault}")
        return Decision([order.model_copy(deep=True) for order in orders], computed=bool(orders))

    def save(self) -> dict[str, Any]:
        if not hasattr(self._user, "save"):
            return {}
        try:  # as text, so that later changes to the user's objects do not reach it
            return {"state": json.dumps(self._call("save"))}
        except (TypeError, ValueError) as error:
            raise self._error(f"returned from save() what JSON cannot hold ({error})") from error

    def restore(self, state: dict[str, Any]) -> None:
        if "state" in state and hasattr(self._user, "restore"):
            self._call("restore", json.loads(state["state"]))

    def _call(self, method: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            result = getattr(self._user, method)(*arguments, **keywords)
            return list(result) if hasattr(result, "__next__") else result
        except (Exception, SystemExit) as error:
            raise self._error(f"raised {described(error)} in {method}()") from error

    def _error(self, what: str) -> RunError:
        return RunError(f"The controller {self._name} {what}.")


def _takes(method: Callable[..., Any], parameter: str) -> bool:
    try:
        return parameter in inspect.signature(method).parameters
    except ValueError:  # compiled code may have no signature
        return False


def described(error: BaseException) -> str:
    """An exception from a user's code, with the last line of that code that it passed."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if frame.filename == frames[0].filename]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def _annotated(net: Net, terminals: Terminals, prices: Prices, errors: Errors) -> Net:
    """A copy of the TSO's net with the units' prices, a table `dso`, and the standard deviations of the `errors`."""
    net, units = copied(net), Units.of(net)
    price, feeds = prices.of_units(net, units), units.sign > 0
    columns = {
        "p_per_mwh": price.fall,
        "raise_per_mwh": np.where(feeds, price.rise, price.fall),
        "lower_per_mwh": np.where(feeds, price.fall, price.rise),
        "q_per_mvarh": price.q,
    }
    for table in set(units.table):
        own = [k for k, name in enumerate(units.table) if name == table]
        for column, values in columns.items():
            net[table].loc[units.index[own], column] = values[own]
    listed = [(buses_of(terminal), prices.of_dso(name)) for name, terminal in terminals.items()]
    rows = [(buses[0], price.real, price.imag, buses) for buses, price in listed]
    net["dso"] = pd.DataFrame(rows, list(terminals), ["bus", "p_per_mwh", "q_per_mvarh", "buses"])
    net["errors"] = errors.model_dump(include={"impedance", "vm_pu", "power"})
    return net
