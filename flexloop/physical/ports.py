"""An area's ports down: what the areas below draw, and the voltages that they try until all have settled."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from flexloop.agents.equivalents import CircuitCache, as_one, dependent_of, infeeds_of, injection_of, voltage_of
from flexloop.agents.messages import Equivalent, Exchange, Reading, Terminal
from flexloop.arrays import Bools, Complexes, Floats
from flexloop.errors import RunError
from flexloop.grid.circuits import drift
from flexloop.grid.split import Terminals, with_one, with_several
from flexloop.physical.curves import Curves, PortStates
from flexloop.physical.hv_readings import or_none, saturated
from flexloop.physical.relaxation import Relaxation

MAX_PASSES = 15  # in which the DSOs may answer a change of their voltage; the state after the last is still exact

_Head = Callable[[str, dict[str, object]], Terminal]


class Ports:
    """An area below has a parabola at its one port, or else a circuit between all that it has."""

    def __init__(self, terminals: Terminals) -> None:
        self.terminals, self._names, self._buses = terminals, list(with_one(terminals)), with_several(terminals)
        self.exchanges: dict[str, Exchange] = {}
        self._caches = {name: CircuitCache() for name in self._buses}
        self._relaxation = Relaxation()  # DSOs that hold their voltage with Q push the port's voltage back
        self._asked: Bools | bool = False  # those that have left their band; the others' parabolas still hold

    def __bool__(self) -> bool:
        return bool(self.terminals)

    def take(self, exchange: Exchange) -> bool:
        """Says whether it is from one of the areas below."""
        if (buses := self._buses.get(exchange.dso)) and not (
            exchange.equivalent and exchange.equivalent.buses == buses
        ):
            raise RunError(f"DSO {exchange.dso!r} needs a net with ext_grids at the buses {buses}.")
        if is_own := exchange.dso in self.terminals:
            self.exchanges[exchange.dso] = exchange
        return is_own

    def require_all(self) -> None:
        if missing := [name for name in self.terminals if name not in self.exchanges]:
            raise RunError(f"The grid has a terminal for DSO {missing[0]!r}, but nothing is connected to it.")

    @property
    def are_starting(self) -> bool:
        return any(one.starting for one in self.exchanges.values())

    @property
    def are_moving(self) -> bool:
        return any(one.moving for one in self.exchanges.values())

    @property
    def are_solved(self) -> bool:
        return all(one.solved for one in self.exchanges.values())

    def _equivalent(self, name: str, *, uncontrolled: bool = False) -> Equivalent:
        exchange = self.exchanges[name]
        assert exchange.equivalent
        return (uncontrolled and exchange.uncontrolled) or exchange.equivalent

    def _acted_on(self, name: str) -> Complexes:
        return voltage_of(self._equivalent(name))[: len(self._buses[name])]

    def curves(self, *, uncontrolled: bool = False) -> Curves:
        exchanges = [self.exchanges[name] for name in self._names]
        parabolas = [_without_control(one) if uncontrolled else (one.p_mw, one.q_mvar) for one in exchanges]
        p_and_q = np.array(parabolas).reshape(-1, 2, 3)
        equivalents = {name: self._equivalent(name, uncontrolled=uncontrolled) for name in self._buses}
        return Curves(
            centre_pu=np.array([one.vm_pu for one in exchanges]),
            coefficients=p_and_q[:, 0] + 1j * p_and_q[:, 1],
            circuits={name: self._caches[name].of(one) for name, one in equivalents.items()},
            injections={name: injection_of(one) for name, one in equivalents.items()},
            dependent={name: dependent_of(one) for name, one in equivalents.items() if one.parabolas},
        )

    def _errors(self, state: PortStates) -> tuple[Floats, list[Complexes]]:
        """How far the ports are from the voltages that were acted on."""
        centres_pu = [self.exchanges[name].vm_pu for name in self._names]
        drifts = [drift(self._acted_on(name), state.infeeds[name][0]) for name in self._buses]
        return np.nan_to_num(state.vm_pu - centres_pu), drifts

    def room_pu(self, state: PortStates) -> Floats:
        """How far each may yet move before its DSO wants to act again: first those with a parabola."""
        error, drifts = self._errors(state)
        bands_pu = [self.exchanges[name].band_pu for name in (*self._names, *self._buses)]
        return np.asarray(bands_pu - np.append(np.abs(error), [np.abs(one).max() for one in drifts]))

    def _head(self, time_ms: int, sequence: int, uncontrolled: PortStates | None, *, settled: bool) -> _Head:
        """What makes a terminal from a DSO's name and the fields of its state."""
        alone_pu: dict[str, float | None] = {}
        if uncontrolled:
            alone_pu = dict(zip(self._names, or_none(uncontrolled.vm_pu), strict=True))
            alone_pu |= {name: as_one(*uncontrolled.infeeds[name]).vm_pu or None for name in self._buses}
        head = Terminal(time_ms=time_ms, sequence=sequence, dso="", vm_pu=None, settled=settled)
        return lambda name, own: head.model_copy(update=own | {"dso": name, "uncontrolled_vm_pu": alone_pu.get(name)})

    @property
    def may_try(self) -> bool:
        return self._relaxation.passes < MAX_PASSES

    def begin_settling(self) -> None:
        self._relaxation, self._asked = Relaxation(), False

    def trials(
        self, time_ms: int, sequence: int, state: PortStates, uncontrolled: Callable[[], PortStates | None]
    ) -> list[Terminal]:
        """The voltages that the DSOs are to try next. There are none if all are within their bands."""
        if not (outside := self.room_pu(state) < 0).any():
            return []
        (error, drifts), asked = self._errors(state), outside[: len(self._names)] | self._asked
        share = self._relaxation.share(np.concatenate([error * asked, *(one.view(np.float64) for one in drifts)]))
        self._asked, vm_pu = asked, state.vm_pu - (1 - share) * error
        head = self._head(time_ms, sequence, uncontrolled(), settled=False)
        found = list(compress(self._at_one_port(head, vm_pu, np.isfinite(vm_pu)), asked))
        for name, error_pu in zip(self._buses, drifts, strict=True):
            (voltage, draws), centre = state.infeeds[name], self._acted_on(name)
            keeps_supply = (centre != 0).tolist() == (voltage != 0).tolist()  # a change of supply is told at once
            found.append(_at_circuit(head, name, centre + share * error_pu if keeps_supply else voltage, draws))
        return found

    def settled(
        self, time_ms: int, sequence: int, state: PortStates | None, supplied: Bools, uncontrolled: PortStates | None
    ) -> list[Terminal]:
        """`supplied` says that of those with a parabola, also where there is no steady state."""
        self.begin_settling()
        head = self._head(time_ms, sequence, uncontrolled, settled=True)
        found = self._at_one_port(head, state.vm_pu if state else np.full(len(self._names), np.nan), supplied)
        if not state:
            return found + [head(name, {}) for name in self._buses]
        return found + [_at_circuit(head, name, *state.infeeds[name]) for name in self._buses]

    def _at_one_port(self, head: _Head, vm_pu: Floats, supplied: Bools) -> list[Terminal]:
        each = zip(self._names, or_none(vm_pu), supplied.tolist(), strict=True)
        return [head(name, {"vm_pu": vm, "supplied": on}) for name, vm, on in each]

    def readings(self, state: PortStates | None) -> dict[str, Reading]:
        """Without a state, they are at the voltages on which the DSOs have acted."""
        exchanges = [self.exchanges[name] for name in self._names]
        draws = state.draw if state else np.array([complex(one.p_mw[0], one.q_mvar[0]) for one in exchanges])
        vm_pu = np.nan_to_num(state.vm_pu).tolist() if state else [one.vm_pu for one in exchanges]
        found = {
            one.dso: Reading(
                p_mw=draw.real,
                q_mvar=draw.imag,
                vm_pu=vm,
                applied=one.applied,
                lapsed=one.lapsed,
                moving=one.moving,
                baseline=one.baseline,
            )
            for one, draw, vm in zip(exchanges, saturated(draws).tolist(), vm_pu, strict=True)
        }
        for name in self._buses:
            exchange, equivalent = self.exchanges[name], self._equivalent(name)
            drawn = -np.append(injection_of(equivalent), dependent_of(equivalent).sum())
            total = as_one(*state.infeeds[name]) if state else as_one(self._acted_on(name), drawn)
            infeeds = infeeds_of(*state.infeeds[name]) if state else []
            found[name] = Reading(
                **dict(total), applied=exchange.applied, lapsed=exchange.lapsed, moving=exchange.moving, infeeds=infeeds
            )
        return found


def _at_circuit(head: _Head, name: str, voltage: Complexes, draws: Complexes) -> Terminal:
    vm_pu, infeeds = as_one(voltage, draws).vm_pu or None, infeeds_of(voltage, draws)
    return head(name, {"vm_pu": vm_pu, "supplied": bool(voltage.any()), "infeeds": infeeds})


def _without_control(one: Exchange) -> tuple[Sequence[float], Sequence[float]]:
    p_mw = one.autonomous_p_mw or one.uncontrolled_p_mw or one.p_mw
    return p_mw, one.autonomous_q_mvar or one.uncontrolled_q_mvar or one.q_mvar
