"""A state of the HV grid in the terms of messages."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from flexloop.agents.dso.tightening import spread_of
from flexloop.agents.messages import FULL_SCALE, Forecast, Outlook
from flexloop.agents.virtual_storages import battery
from flexloop.arrays import Complexes, Floats
from flexloop.grid.machines import Machines
from flexloop.grid.network import Network
from flexloop.physical.equipment import pair
from flexloop.physical.hv_model import HvState
from flexloop.physical.meter import Tariff
from flexloop.physical.unit_states import UnitStates


def or_none(values: Floats) -> list[float | None]:
    return [value if value == value else None for value in values.tolist()]


def finite(names: Iterable[str], values: Floats) -> dict[str, float]:
    return {name: value for name, value in zip(names, values.tolist(), strict=True) if value == value}


def saturated(power: Complexes) -> Complexes:
    """As meters show it. Only a grid without a solution gets that far."""
    return np.ascontiguousarray(power, np.complex128).view(np.float64).clip(-FULL_SCALE, FULL_SCALE).view(np.complex128)


def measured(network: Network, state: HvState | None) -> dict[str, Any]:
    """The fields of a `Measurement` that a state alone gives."""
    return {
        "converged": state is not None,
        "vm_pu": finite(map(str, network.buses.tolist()), state.vm_pu) if state else {},
        "loading_percent": finite(network.branches, state.loading_percent.clip(max=FULL_SCALE)) if state else {},
    }


def bounded(machines: Machines, power: Floats | None) -> dict[str, tuple[float, float]]:
    shown = np.flatnonzero(machines.is_bounded.any(axis=1))
    if power is None:
        return {}
    return {
        machines.names[k]: (p, q)
        for k, (p, q) in zip(shown, power[shown].clip(-FULL_SCALE, FULL_SCALE).tolist(), strict=True)
    }


def outlook(states: UnitStates, tariff: Tariff) -> Outlook | None:
    """Each intertemporal unit is a battery of its own."""
    if not (trajectory := states.trajectory()):
        return None
    units, intertemporal, prices = states.units, states.intertemporal, tariff.first_prices(states.reference)
    power = np.array([one.baseline for one in trajectory.capabilities]).T * units.sign[:, None] + 0.0
    return Outlook(
        batteries=[
            battery(units.names[k], np.array([own]), intertemporal, trajectory, prices)
            for own, k in enumerate(intertemporal.unit)
        ],
        units=dict(zip(units.names, np.stack([power.real, power.imag], axis=-1).tolist(), strict=True)),
    )


def forecast(states: UnitStates) -> Forecast | None:
    if not (expected := states.forecast):
        return None
    units, errors = states.units, expected.uncertainty
    power, curtailable = expected.capability.baseline * units.sign + 0.0, units.controllable & units.is_sgen
    return Forecast(
        units=dict(zip(units.names, map(pair, power.tolist()), strict=True)),
        p_limits_mw=states.p_limits_mw(expected),
        spreads={
            units.names[k]: spread_of(errors, np.array([k]), errors.direction[k], bool(curtailable[k]))
            for k in np.flatnonzero(errors.uncertain)
        },
    )
