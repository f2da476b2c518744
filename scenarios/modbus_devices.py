"""A scenario's Modbus devices: emulating one, and looking at one. It needs the extra `modbus`."""

import contextlib
from collections.abc import Iterator

from flexloop.errors import RunError
from flexloop.scenarios.peer_checks import home_of, rating_of
from flexloop.scenarios.peer_settings import Hardware
from flexloop.scenarios.study import Study
from flexloop.simulators.modbus.client import Client, Connection, DeviceError
from flexloop.simulators.modbus.drivers import driver_for
from flexloop.simulators.modbus.emulator import Emulated, EmulatedInverter, EmulatedRegisters


def emulated(device: Hardware, study: Study, share: float = 1.0) -> Emulated:
    """An inverter gets the device's rating."""
    assert device.modbus
    if not device.modbus.sunspec:
        return EmulatedRegisters(device.modbus, share)
    home = home_of(device, study.inputs.parts)
    assert home
    rated_mva = rating_of(device, home[1]).reach_mva
    return EmulatedInverter(max(1e6 * rated_mva / device.scale, 1.0), share, generates=device.generates)


def found_at(device: Hardware) -> Iterator[str]:
    """What a device is and does, by reading alone. Raises RunError if a run could not use it."""
    settings = device.modbus
    assert settings
    try:
        with contextlib.closing(Connection(settings.host, settings.port)) as connection:
            client = Client(connection, settings.device_id, device.timeout_s)
            driver = driver_for(client, settings, generates=device.generates)
            yield from (*driver.facts, *driver.warnings)
            power = driver.read() * device.scale + 0.0
            yield f"stands for {power.real:g} MW and {power.imag:g} Mvar in the grid now"
    except DeviceError as error:
        raise RunError(f"{device.name} at {settings.place}: {error}.") from error
