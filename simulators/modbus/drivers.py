"""What to write to a device and what to read from it: by the scenario's registers, or by its own SunSpec models."""

from typing import Protocol

from flexloop.simulators.modbus.client import Client, RefusedError
from flexloop.simulators.modbus.settings import Modbus
from flexloop.simulators.modbus.sunspec import SunSpec


class Driver(Protocol):
    """Making one only reads. Powers are in MW and Mvar, with the element's signs."""

    @property
    def facts(self) -> list[str]:
        """What was found."""

    @property
    def warnings(self) -> list[str]: ...

    def write(self, vm_pu: float, setpoint: complex, *, is_last: bool) -> None: ...

    def read(self) -> complex: ...


def driver_for(client: Client, settings: Modbus, *, generates: bool) -> Driver:
    """`generates` says that the element is an sgen. All others count what they draw."""
    client.connection.open(client.timeout_s)
    return SunSpec(client, settings.revert_s, generates=generates) if settings.sunspec else Registers(client, settings)


class Registers:
    def __init__(self, client: Client, settings: Modbus) -> None:
        self._client, self._registers, self._taken_mvar = client, settings.registers, 0.0
        self.warnings: list[str] = []

    @property
    def facts(self) -> list[str]:
        return [self._described(name) for name in self._registers]

    def _described(self, name: str) -> str:
        try:
            return f"{name} reads {self._value(name):g} at {self._registers[name].address}"
        except RefusedError as error:  # a setpoint may be write-only
            return str(error)

    def write(self, vm_pu: float, setpoint: complex, *, is_last: bool) -> None:
        """One register that is refused does not keep the others from the device."""
        refusals = []
        for name, value in (("vm_pu", vm_pu), ("q_set_mvar", setpoint.imag), ("p_set_mw", setpoint.real)):
            if not (register := self._registers.get(name)):
                continue
            try:
                self._client.write(register.address, register.words(value))
            except RefusedError as error:
                refusals.append(error)
            else:
                self._taken_mvar = value if name == "q_set_mvar" else self._taken_mvar
        if refusals:
            raise refusals[0]

    def read(self) -> complex:
        return complex(self._value("p_mw"), self._value("q_mvar") if "q_mvar" in self._registers else self._taken_mvar)

    def _value(self, name: str) -> float:
        register = self._registers[name]
        value = register.value(self._client.read(register.addresses, register.table))
        if value is None:
            raise RefusedError(f"{name} at {register.address} has no value")
        return value
