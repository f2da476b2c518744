"""Driving an inverter by its SunSpec models."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from flexloop.simulators.modbus import controls
from flexloop.simulators.modbus.client import Client, DeviceError, RefusedError, UnsuitableError
from flexloop.simulators.modbus.controls import Control, Meter
from flexloop.simulators.modbus.latch import Latch
from flexloop.simulators.modbus.models import Block, MovedError, discover
from flexloop.simulators.modbus.settings import Register

_PER_MEGA = 1e6
_REACTION_S = 2.0  # in which an inverter begins to follow a setpoint


@dataclass(frozen=True)
class _Reach:
    """What the inverter can take of P or of Q, in W or var."""

    low: float
    high: float
    full_below: float  # 100 % of a negative setpoint; 0 if it does not say
    full_above: float

    def clamp(self, value: float) -> float:
        return min(max(value, self.low), self.high)


class SunSpec:
    """Scale factors and ratings may change at any time, so each setpoint reads them anew."""

    def __init__(self, client: Client, revert_s: int, *, generates: bool) -> None:
        self._client, self._revert_s, self._sign = client, revert_s, 1 if generates else -1
        self._blocks = discover(client)
        for number in sorted(self._blocks.keys() & controls.MODELS):
            try:
                self._blocks[number].read(client)
            except MovedError:  # it is listed, but cannot be read
                del self._blocks[number]
        self._meters = [one for one in controls.METERS if one.model in self._blocks]
        self._meters.sort(key=lambda one: self._blocks[one.model].value("W") is None)
        self._measures_q, self._taken_var = False, 0.0
        p = self._find(controls.P_LIMITS * generates + controls.P_SETPOINTS)
        has = f"It has the models {', '.join(map(str, self._blocks)) or 'none'}"
        if not self._meters:
            raise UnsuitableError(f"it has no SunSpec model that measures its power (101 to 113, or 701). {has}")
        if not p:
            way = "limit or set P (123 or 704)" if generates else "set P in both directions (WSet or WSetPct of 704)"
            raise UnsuitableError(f"it implements no SunSpec points to {way}. {has}")
        self._controls = {name: one for name, one in (("P", p), ("Q", self._find(controls.Q_SETPOINTS))) if one}
        self._latches = {
            name: Latch(partial(self._measured_part, name), _REACTION_S, is_limit=one.is_limit)
            for name, one in self._controls.items()
        }
        self._standing: set[str] = set()  # the controls that hold their last setpoint

    @property
    def facts(self) -> list[str]:
        facts = [f"SunSpec models {', '.join(map(str, self._blocks))}", f"measures in model {self._meters[0].model}"]
        if common := self._blocks.get(1):
            maker = " ".join(str(common.raw(name) or "").partition("\0")[0].strip() for name in ("Mn", "Md"))
            facts.insert(0, "".join(filter(str.isprintable, maker)))
        return facts + [self._described(name, one) for name, one in self._controls.items()]

    def _described(self, name: str, control: Control) -> str:
        reach, unit = self._reach(control), "kW" if name == "P" else "kvar"
        text = f"takes {name} in {control.point} of model {control.model}"
        if math.isfinite(reach.high):
            text += f" up to {reach.high / 1e3:g} {unit}"
        if -math.inf < reach.low < 0:
            text += f" and down to {reach.low / 1e3:g} {unit}"
        return f"{text}, in steps of {self._register(control, reach, 1).scale / 1e3:g} {unit}"

    @property
    def warnings(self) -> list[str]:
        return ["it takes no setpoint for Q"] * ("Q" not in self._controls) + [
            f"it has no reversion timer for {name}, so a killed run would leave that setpoint standing"
            for name, one in self._controls.items()
            if self._blocks[one.model].raw(one.timer) is None
        ]

    def _find(self, candidates: Sequence[Control]) -> Control | None:
        for control in (one for one in candidates if one.model in self._blocks):
            block = self._blocks[control.model]
            is_there = control.is_limit or block.raw(control.point) is not None  # a limit may be write-only
            has_base = not control.percent_of or self._reach(control).full_above
            if is_there and has_base and block.scale(control.point) and block.raw(control.enable) is not None:
                return control
        return None

    def _rated(self, points: controls.Points, control: Control) -> list[float]:
        """The values that are given, first those of the control's own series of models."""
        own_series_first = sorted(points, key=lambda point: point[0] // 100 != control.model // 100)
        values = (self._blocks[model].value(name) for model, name in own_series_first if model in self._blocks)
        return [abs(value) for value in values if value is not None]

    def _rated_both_ways(
        self, negative: controls.Points, positive: controls.Points, control: Control
    ) -> tuple[list[float], list[float]]:
        """Zeros in both directions mean that the inverter does not know."""
        below, above = self._rated(negative, control), self._rated(positive, control)
        return (below, above) if any(below + above) else ([], [])

    def _reach(self, control: Control, p_w: float = 0.0) -> _Reach:
        """Q gives way to `p_w`. Some inverters give 0 for a rating that they do not know."""
        max_w = list(filter(None, self._rated(controls.MAX_W, control)))
        max_va = min(filter(None, self._rated(controls.MAX_VA, control)), default=math.inf)
        full_w = next(iter(max_w), 0.0)
        if control.is_limit:
            return _Reach(0.0, min([*max_w, max_va]), full_w, full_w)
        if control in controls.P_SETPOINTS:
            charge, discharge = self._rated_both_ways(controls.MAX_CHARGE, controls.MAX_DISCHARGE, control)
            return _Reach(-min([*charge, *max_w, max_va]), min([*discharge, *max_w, max_va]), full_w, full_w)
        absorbed, injected = self._rated_both_ways(controls.MAX_ABSORBED, controls.MAX_INJECTED, control)
        absorbed, injected = absorbed or injected, injected or absorbed
        room = math.sqrt(max(max_va**2 - p_w**2, 0))
        low, high = -min([*(absorbed or max_w), room]), min([*(injected or max_w), room])
        if control.percent_of == "var":
            return _Reach(low, high, next(iter(absorbed), 0.0), next(iter(injected), 0.0))
        return _Reach(low, high, full_w, full_w)

    def _register(self, control: Control, reach: _Reach, value: float) -> Register:
        """Scaled to W or var. A 0 needs no scale, so the usual safe setpoint never fails for want of one."""
        block = self._blocks[control.model]
        scale = block.scale(control.point) or 0.0
        if control.percent_of:
            scale *= (reach.full_below if value < 0 else reach.full_above) / 100
        if value and not scale:
            raise RefusedError(f"{control.point} of model {control.model} has lost its scale factor or its base")
        return block.register(control.point).model_copy(update={"scale": scale or 1.0})

    def write(self, vm_pu: float, setpoint: complex, *, is_last: bool) -> None:
        """A refusal of P does not keep Q from the inverter, nor one of Q keep P from standing."""
        for number in self._blocks.keys() & controls.RATING_MODELS:
            self._blocks[number].read(self._client)
        power = setpoint * self._sign * _PER_MEGA
        p_w = self._reach(self._controls["P"]).clamp(power.real)
        refusals = []
        for name in (name for name in self._controls if name not in self._standing):
            try:
                reach = self._reach(self._controls[name], p_w)
                self._set(name, reach, reach.clamp(p_w if name == "P" else power.imag), is_last=is_last)
            except RefusedError as error:
                refusals.append(error)
        if refusals:
            raise refusals[0]

    def _set(self, name: str, reach: _Reach, value: float, *, is_last: bool) -> None:
        """The timer is armed for every value. It is stopped for the last one only once the inverter has taken that."""
        control, latch = self._controls[name], self._latches[name]
        block = self._blocks[control.model]
        if is_last and not latch.is_latched:
            latch.is_latched = None  # a passing cloud may have looked like an answer
        before = latch.power_before(value)
        self._prepare(block, control)
        register = self._register(control, reach, value)
        self._client.write(register.address, register.words(value))
        self._put(block, control.timer, self._revert_s)
        self._put(block, control.enable, 1)
        was_on = block.raw(control.enable) == 1
        rating = reach.high if math.isfinite(reach.high) else abs(value)
        if was_on and latch.needs_switching(before, value, rating):
            self._switch_off_and_on(block, control)
        latch.previous = value
        if name == "Q":
            self._taken_var = value
        if is_last:
            self._put(block, control.timer, 0)
            self._put(block, control.enable, 1)
            if latch.is_latched:
                self._switch_off_and_on(block, control)
            self._standing.add(name)

    def _prepare(self, block: Block, control: Control) -> None:
        """Puts right what a restart or another client has left, and ends with fresh scale factors."""
        block.read(self._client)
        needs = {control.timer: self._revert_s, **control.needs}
        wrong = {name: code for name, code in needs.items() if block.raw(name) not in (None, code)}
        for name, code in wrong.items():
            self._put(block, name, code)
        if wrong:
            block.read(self._client)

    def _switch_off_and_on(self, block: Block, control: Control) -> None:
        self._put(block, control.enable, 0)
        self._put(block, control.enable, 1)

    def _put(self, block: Block, name: str, code: int) -> None:
        """Unless the point is not implemented."""
        if block.raw(name) is not None:
            register = block.register(name)
            self._client.write(register.address, register.words(code))

    def read(self) -> complex:
        p_w, q_var = self._measured()
        return complex(p_w, self._taken_var if q_var is None else q_var) * self._sign / _PER_MEGA

    def _measured_part(self, name: str) -> float | None:
        """For a latch, so that a setpoint is written even while the inverter cannot be read."""
        with contextlib.suppress(DeviceError):
            p_w, q_var = self._measured()
            return p_w if name == "P" else q_var
        return None

    def _measured(self) -> tuple[float, float | None]:
        """W, and var if the inverter measures that. At rest, many give no value in place of 0."""
        for meter in self._meters:
            block = self._blocks[meter.model]
            block.read(self._client)
            if (p_w := block.value("W")) is None:
                continue
            q_var = block.value(meter.var)
            if q_var is None and self._is_at_rest(meter):
                return p_w, 0.0
            if q_var is None and self._measures_q:
                raise RefusedError(f"{meter.var} of model {meter.model} has no value")
            self._measures_q = q_var is not None
            return p_w, q_var
        if resting := next(filter(self._is_at_rest, self._meters), None):
            return 0.0, self._blocks[resting.model].value(resting.var) or 0.0
        raise RefusedError(f"W of model {self._meters[0].model} has no value")

    def _is_at_rest(self, meter: Meter) -> bool:
        return any(self._blocks[meter.model].symbol(state) in controls.AT_REST for state in meter.states)
