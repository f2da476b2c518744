"""A scenario's Modbus devices: emulating one, and looking at one. It needs pymodbus."""

import contextlib
from collections.abc import Iterator

from flexloop.errors import RunError
from flexloop.scenarios.peer_checks import home_of, rating_of
from flexloop.scenarios.peer_settings import Hardware
from flexloop.scenarios.study import Study
from flexloop.simulators.modbus.client import Client, RefusedError, UnreachableError
from flexloop.simulators.modbus.drivers import driver_for
from flexloop.simulators.modbus.emulator import Emulated, EmulatedInverter, EmulatedRegisters


def emulated(device: Hardware, study: Study, share: float = 1.0) -> Emulated:
    """An inverter gets the device's rating."""
    assert device.modbus
    if not device.modbus.sunspec:
        return EmulatedRegisters(device.modbus, share)
    home = home_of(device, study.inputs.parts)
    assert home
    rating = rating_of(device, home[1])
    rated_mva = max(abs(part) for end in (rating.low, rating.high) for part in (end.real, end.imag))
    return EmulatedInverter(max(1e6 * rated_mva / device.scale, 1.0), share, generates=device.generates)


def found_at(device: Hardware) -> Iterator[str]:
    """What a device is and does, by reading alone. Raises RunError if a run could not use it."""
    settings = device.modbus
    assert settings
    try:
        with contextlib.closing(Client(settings, device.timeout_s)) as client:
            driver = driver_for(client, settings, generates=device.generates)
            yield from (*driver.facts, *driver.warnings)
            for name, own in settings.registers.items():
                yield f"{name} reads {own.value(client.read(own.addresses, own.table)):g} at {own.address}"
            power = driver.read() * device.scale + 0.0
            yield f"stands for {power.real:g} MW and {power.imag:g} Mvar in the grid now"
    except (RefusedError, UnreachableError) as error:
        raise RunError(f"{device.name} at {settings.place}: {error}.") from error
