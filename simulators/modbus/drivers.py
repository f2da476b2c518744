"""What to write to a device and what to read from it: by the scenario's registers, or by its own SunSpec models."""

import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from flexloop.agents.messages import MAX_MVA
from flexloop.simulators.modbus import sunspec_models as models
from flexloop.simulators.modbus.client import Client, RefusedError
from flexloop.simulators.modbus.settings import Modbus, Register
from flexloop.simulators.modbus.sunspec_models import Control, Point

_ILLEGAL = 1, 2, 3  # exception codes that asking again will not change
_MAX_MODELS = 200
_PER_MEGA = 1e6


class UnsuitableError(RefusedError):
    """The device lacks what a run needs."""


class Driver(Protocol):
    """Making one only reads. Powers are in MW and Mvar, with the element's signs."""

    facts: list[str]  # what was found
    warnings: list[str]

    def write(self, vm_pu: float, setpoint: complex, *, is_last: bool) -> None: ...

    def read(self) -> complex: ...


def driver_for(client: Client, settings: Modbus, *, generates: bool) -> Driver:
    """`generates` says that the element is an sgen. All others count what they draw."""
    client.connect()
    return SunSpec(client, settings.revert_s, generates=generates) if settings.sunspec else Registers(client, settings)


class Registers:
    def __init__(self, client: Client, settings: Modbus) -> None:
        self._client, self._registers, self._q_mvar = client, settings.registers, 0.0
        self.facts, self.warnings = list[str](), list[str]()

    def write(self, vm_pu: float, setpoint: complex, *, is_last: bool) -> None:
        for name, value in (("vm_pu", vm_pu), ("q_set_mvar", setpoint.imag), ("p_set_mw", setpoint.real)):
            if own := self._registers.get(name):
                self._client.write(own.address, own.words(value))
        self._q_mvar = setpoint.imag * ("q_set_mvar" in self._registers)

    def read(self) -> complex:
        return complex(self._value("p_mw"), self._value("q_mvar") if "q_mvar" in self._registers else self._q_mvar)

    def _value(self, name: str) -> float:
        own = self._registers[name]
        return _plausible(name, own.value(self._client.read(own.addresses, own.table)))


def _plausible(name: str, value: float) -> float:
    if not abs(value) <= MAX_MVA:
        raise RefusedError(f"{name} reads {value:g}")
    return value


@dataclass(frozen=True)
class _Found:
    """A control that this inverter has."""

    control: Control
    first: int  # its model's address
    register: Register  # scaled to W or var
    base: float  # the most that it takes
    timer: Register | None


class SunSpec:
    def __init__(self, client: Client, revert_s: int, *, generates: bool) -> None:
        self._client, self._revert_s, self._sign = client, revert_s, 1 if generates else -1
        self._models, self._q_var = _models(client), 0.0
        meters = [pair for pair in models.MEASURED if pair[0].model in self._models]
        # At night some inverters give no value, so one that is missing now may yet come.
        meter = next((pair for pair in meters if self._value(pair[0]) is not None), meters[0] if meters else None)
        p, self._q = self._find(models.P_LIMITS * generates + models.P_SETPOINTS), self._find(models.Q_SETPOINTS)
        has = f"It has the models {', '.join(map(str, self._models)) or 'none'}"
        if not meter:
            raise UnsuitableError(f"it has no SunSpec model that measures its power (101 to 113, or 701). {has}")
        if not p:
            way = "limit or set P (123 or 704)" if generates else "set P in both directions (WSet or WSetPct of 704)"
            raise UnsuitableError(f"it implements no SunSpec points to {way}. {has}")
        self._meter, self._p = meter, p
        controls = {name: one for name, one in (("P", p), ("Q", self._q)) if one}
        self.facts = [*self._maker(), f"SunSpec models {', '.join(map(str, self._models))}"]
        self.facts += [f"measures in model {meter[0].model}", *(_told(name, one) for name, one in controls.items())]
        self.warnings = ["it takes no setpoint for Q"] * (not self._q) + [
            f"it has no reversion timer for {name}, so a killed run would leave that setpoint standing"
            for name, one in controls.items()
            if not one.timer
        ]

    def _maker(self) -> list[str]:
        if 1 not in self._models:
            return []
        text = struct.pack(">32H", *self._client.read(self._models[1][2:34]))
        names = (one.partition(b"\0")[0].decode("ascii", "replace").strip() for one in (text[:32], text[32:]))
        return ["".join(filter(str.isprintable, " ".join(names)))]

    def _words(self, point: Point) -> list[int] | None:
        span, own = point.span, self._models.get(point.model, range(0))
        return self._client.read(own[span.start : span.stop]) if span.stop <= len(own) else None

    def _value(self, point: Point) -> float | None:
        return None if (words := self._words(point)) is None else point.value(words)

    def _register(self, point: Point) -> Register | None:
        return None if (words := self._words(point)) is None else point.register(words, self._models[point.model].start)

    def _find(self, controls: Sequence[Control]) -> _Found | None:
        for control in controls:
            model = control.point.model
            if not ((register := self._register(control.point)) and self._register(Point(model, control.enable))):
                continue
            base, scale = math.inf, register.scale
            if control.unit != "absolute":
                own_series_first = sorted(models.BASE[control.unit], key=lambda one: one.model // 100 != model // 100)
                if not (base := next(filter(None, map(self._value, own_series_first)), 0.0)):
                    continue
                scale *= base / 100
            register, timer = register.model_copy(update={"scale": scale}), self._register(control.timer_point)
            return _Found(control, self._models[model].start, register, base, timer)
        return None

    def write(self, vm_pu: float, setpoint: complex, *, is_last: bool) -> None:
        """A limit is rounded down, so that it is kept. The last setpoint gets no timer."""
        power, p = setpoint * self._sign * _PER_MEGA, self._p
        step = p.register.scale
        p_w = step * max(math.floor(power.real / step + 1e-6), 0) if p.control in models.P_LIMITS else power.real
        self._set(p, p_w, 0 if is_last else self._revert_s)
        if self._q:
            self._q_var = self._set(self._q, power.imag, 0 if is_last else self._revert_s)

    def _set(self, found: _Found, value: float, revert_s: int) -> float:
        """All is set each time, as an inverter may have restarted. Enabling comes last, and starts the timer."""
        control, first, write = found.control, found.first, self._client.write
        value = min(max(value, -found.base), found.base)
        if found.timer:
            write(found.timer.address, found.timer.words(revert_s))
        for offset, code in filter(None, [(control.enable_after, 0) if control.enable_after else None, control.mode]):
            if self._value(Point(control.point.model, offset)) not in (None, code):
                write(first + offset, [code])
        write(found.register.address, found.register.words(value))
        write(first + control.enable, [1])
        return value

    def read(self) -> complex:
        p_w, q_var = map(self._value, self._meter)
        if p_w is None:
            raise RefusedError(f"W of model {self._meter[0].model} reads as not implemented")
        power = complex(p_w, self._q_var if q_var is None else q_var) * self._sign / _PER_MEGA
        return complex(_plausible("W", power.real), _plausible("VAr", power.imag))


def _told(name: str, found: _Found) -> str:
    unit = "kW" if name == "P" else "kvar"
    reach = f" up to {found.base / 1e3:g} {unit}" if math.isfinite(found.base) else ""
    point = f"{found.control.name} of model {found.control.point.model}"
    return f"takes {name} in {point}{reach}, in steps of {found.register.scale / 1e3:g} {unit}"


def _models(client: Client) -> dict[int, range]:
    """The addresses of each model, by its id. Of several with one id, the first counts."""
    base = next((one for one in models.BASES if _if_there(client, one) == models.MARKER), None)
    if base is None:
        raise UnsuitableError(f"it has no SunSpec marker at {', '.join(map(str, models.BASES))}")
    found, address = dict[int, range](), base + 2
    for _ in range(_MAX_MODELS):
        model, length = (address < 0xFFFF and _if_there(client, address)) or (models.END, 0)
        if model in (models.END, 0) or address + 2 + length > 0x10000:  # some end with zeros, or with nothing
            break
        found.setdefault(model, range(address, address := address + 2 + length))
    return found


def _if_there(client: Client, address: int) -> list[int] | None:
    try:
        return client.read(range(address, address + 2))
    except RefusedError as error:
        if error.code in _ILLEGAL:
            return None
        raise
