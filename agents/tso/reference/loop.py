"""What the reference controllers share: reading a measurement, waiting for setpoints, and sending new ones."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import pandapower as pp

from flexloop.agents import Measurement, Offer, PlantSetpoints, Setpoint
from flexloop.agents.tso.reference.infeeds import Linear, injections
from flexloop.agents.tso.reference.resources import SIGN, Held, Resource, as_ordered, dso, plant, setpoint
from flexloop.agents.tso.reference.sensitivities import Array, Limits, Margins, Sensitivities, Transfer

FREE: Held = None, None
_PLANTS = ""  # as an addressee
_ROOM_USED = 0.7  # of what is left to a limit. A wrong model or noise then seldom carries a step beyond it.
_SMALL_MOVE = 0.002  # of a resource's width
_LEAST_MVA = 0.01  # of a cluster's move
_SMALL_RELIEF = 0.1  # tolerances


class ReferenceController:
    """A subclass gives `plan`. Plans start from the measured state, so one made twice does not correct twice."""

    ANGLES: Sequence[float] = (0,)  # in degrees from a current's phase: where its limit gets a tangent

    def plan(self, resources: list[Resource], limits: Limits) -> Array | None:
        """The injection that each resource is to go to; None if there is no plan."""
        raise NotImplementedError

    def start(self, net: Any) -> None:
        self.net = net
        self._model: Sensitivities | None = None
        self._dsos = net.dso.to_dict("index")
        self._units = {
            f"{table}.{index}": {key: value for key, value in row.items() if value is not None and value == value}
            for table in SIGN
            for index, row in net[table].to_dict("index").items()
            if row["in_service"]
        }
        for table in ("sgen", "load", "storage"):  # the measurements take their place
            net[table]["in_service"] = False
        self._origin: Any = None  # the switching state and the injections at which the model was made
        self._held: dict[str, Held] = {}
        self._missed: dict[str, tuple[float, float]] = {}  # by how much each missed its setpoint when that took effect
        self._transfers: dict[str, list[Transfer]] = {}  # through each DSO with several infeeds
        self._ordered: dict[str, int] = {}  # the equivalent of which each of those was last told to take something
        self._waiting, self._margins = False, Margins.for_noise(**net.get("errors", {}))
        self._dispatches = 0  # in an interval

    def decide(
        self, measurement: Measurement, offers: dict[str, Offer], dispatches_left: int = 1, settled: bool = True
    ) -> list[Setpoint | PlantSetpoints]:
        self._dispatches = max(self._dispatches, dispatches_left)
        if settled and self._waiting:
            self._waiting = False
            self._note_misses(measurement)
        meshed = self._meshed(offers)
        injection, is_first = self._injection(measurement), dispatches_left == self._dispatches
        switched = self._follow_topology(measurement, injection)
        if self._model is None or not (settled or switched or is_first):
            return []
        now = self._model.estimate(measurement, injection)
        violated = self._model.limits(now, [], [0], self._margins).excess.max(initial=0) > 1
        violated |= any(one.excess.max(initial=0) > 1 for one in meshed.values())
        # The second half of an interval's dispatches is kept for violations.
        spare = measurement.converged and (switched or dispatches_left > self._dispatches // 2)
        if not (violated or spare) or any(self._ordered.get(name) == one.number for name, one in meshed.items()):
            return []  # in the second case, the offer that shows the last setpoint is still to come
        own, supplied = self._resources(measurement, offers, self._model.supplied), self._model.supplied
        meshed = {
            name: one for name, one in meshed.items() if name not in measurement.silent and supplied & set(one.buses)
        }
        terminals, clusters = (
            [x for one in meshed.values() for x in getattr(one, key)] for key in ("buses", "resources")
        )
        limits = self._model.limits(now, [*(one.bus for one in own), *terminals], self.ANGLES, self._margins)
        for first, one in zip(
            accumulate((len(one.buses) for one in meshed.values()), initial=len(own)), meshed.values(), strict=False
        ):
            limits = one.moved_by(limits, slice(first, first + len(one.buses)))
        movable = np.flatnonzero([one.width > 0 for one in clusters])
        if not (resources := own + [clusters[k] for k in movable]):
            return []
        limits = limits.of(np.append(np.arange(len(own)), len(own) + len(terminals) + movable))
        cautious = limits._replace(excess=np.maximum(limits.excess, _ROOM_USED * limits.excess))
        if (targets := self.plan(resources, cautious)) is None:
            return []
        after = limits.after(targets - [one.present for one in resources])
        urgent = bool(violated and settled and (limits.excess.clip(0) - after.clip(0)).sum() > _SMALL_RELIEF)
        if not (urgent or spare):
            return []
        wanted = dict(zip((one.name for one in resources), targets.tolist(), strict=True))
        orders = [self._for_clusters(one, wanted, urgent=urgent) for one in meshed.values()]
        return [*self._orders(own, targets[: len(own)], settled=settled, urgent=urgent), *filter(None, orders)]

    def _meshed(self, offers: dict[str, Offer]) -> dict[str, Linear]:
        """The DSOs with several infeeds. The model follows their impedances once those have changed by a tenth."""
        found = {}
        for name, offer in offers.items():
            if offer.equivalent:
                price = complex(self._dsos[name]["p_per_mwh"], self._dsos[name]["q_per_mvarh"])
                found[name] = Linear(name, offer.equivalent, price)
                new, old = found[name].transfers(), self._transfers.get(name, [])
                if [one[:2] for one in new] != [one[:2] for one in old] or not np.allclose(new, old, 0.1, 0):
                    self._transfers[name], self._origin = new, None
        return found

    def _for_clusters(self, meshed: Linear, wanted: dict[str, complex], *, urgent: bool) -> Setpoint | None:
        name, clusters = meshed.name, meshed.resources
        taken = [complex(*(x or 0 for x in setpoint(one, wanted.get(one.name, 0j), is_dso=False))) for one in clusters]
        moves = (
            abs(new - one.present) > (_LEAST_MVA if urgent else _SMALL_MOVE * one.width + _LEAST_MVA)
            for one, new in zip(clusters, taken, strict=True)
        )
        if not any(taken):
            return Setpoint(dso=name) if self._ordered.pop(name, None) else None
        if not any(moves):
            return None
        self._ordered[name] = meshed.number
        return Setpoint(dso=name, equivalent=meshed.number, clusters=[(-one.real, -one.imag) for one in taken])

    def _note_misses(self, measurement: Measurement) -> None:
        seen = {name: -complex(one.p_mw, one.q_mvar) for name, one in measurement.dsos.items()}
        seen |= {name: SIGN[name.partition(".")[0]] * complex(*power) for name, power in measurement.units.items()}
        self._missed = {
            name: (0 if p is None else seen[name].real - p, 0 if q is None else seen[name].imag - q)
            for name, (p, q) in self._held.items()
            if name in seen and name not in measurement.silent
        }

    def _injection(self, measurement: Measurement) -> dict[int, complex]:
        total: dict[int, complex] = defaultdict(complex)
        for name, unit in self._units.items():
            table = name.partition(".")[0]
            own = complex(unit["p_mw"], unit.get("q_mvar", 0)) * unit["scaling"]
            power = complex(*measurement.units[name]) if name in measurement.units else own
            total[unit["bus"]] += SIGN[table] * power - (own if table == "gen" else 0)  # a gen stays in the net
        for name, reading in measurement.dsos.items():
            if name in self._dsos and reading.infeeds:
                for bus, power in injections(self._dsos[name]["buses"], reading.infeeds, self._transfers.get(name, [])):
                    total[bus] += power
            elif name in self._dsos:
                total[self._dsos[name]["bus"]] -= complex(reading.p_mw, reading.q_mvar)
        return total

    def _follow_topology(self, measurement: Measurement, injection: dict[int, complex]) -> bool:
        """Makes the model anew after a switching. If the net has no steady state, it is made at a lighter load."""
        switched = dict.fromkeys(measurement.in_service, True) | dict.fromkeys(measurement.out_of_service, False)
        if self._origin and self._origin[0] == switched:
            return False
        for share in (1, 0.5, 0):
            with contextlib.suppress(pp.LoadflowNotConverged):
                self._linearise(switched, [(bus, share * s.real, share * s.imag) for bus, s in injection.items()])
                break
        return True

    def _linearise(self, switched: dict[str, bool], injection: list[tuple[int, float, float]]) -> None:
        transfers = [one for own in self._transfers.values() for one in own]
        self._model = Sensitivities(self.net, {bus: complex(p, q) for bus, p, q in injection}, switched, transfers)
        self._origin = switched, injection

    def _resources(self, measurement: Measurement, offers: dict[str, Offer], supplied: set[int]) -> list[Resource]:
        found = [
            dso(offer, measurement.dsos[name], self._dsos[name], self._held.get(name, FREE))
            for name, offer in offers.items()
            if offer.halfspaces and name in measurement.dsos
        ]
        found += [
            plant(name, unit, measurement)
            for name, unit in self._units.items()
            if unit.get("controllable") and name in measurement.units and not name.startswith("gen.")
        ]
        return [
            as_ordered(one, complex(*self._missed.get(one.name, (0, 0))))
            for one in found
            if one.bus in supplied and one.name not in measurement.silent and one.width > 0
        ]

    def _orders(
        self, resources: list[Resource], targets: Array, *, settled: bool, urgent: bool
    ) -> list[Setpoint | PlantSetpoints]:
        """To those whose setpoint changes. The HV units share one message."""
        wanted, changed = {}, set()
        for one, target in zip(resources, targets.tolist(), strict=True):
            new, old = setpoint(one, target, is_dso=one.name in self._dsos), self._held.get(one.name, FREE)
            p, q = FREE if settled else old  # where it is, or is about to be
            bound_for = complex(one.present.real if p is None else p, one.present.imag if q is None else q)
            small = 0 if urgent else _SMALL_MOVE * one.width
            if (new != FREE and abs(target - bound_for) > small) or _frees(old, new):
                changed.add(one.name if one.name in self._dsos else _PLANTS)
            wanted[one.name] = new
        self._held |= {
            name: new for name, new in wanted.items() if (name if name in self._dsos else _PLANTS) in changed
        }
        self._held = {name: held for name, held in self._held.items() if held != FREE}
        self._missed = {name: miss for name, miss in self._missed.items() if name in self._held}
        self._waiting |= bool(changed)
        orders: list[Setpoint | PlantSetpoints] = []
        for name in sorted(changed - {_PLANTS}):
            p_mw, q_mvar = _signed(self._held.get(name, FREE), -1)
            orders.append(Setpoint(dso=name, p_mw=p_mw, q_mvar=q_mvar))
        plants = {k: _signed(held, SIGN[k.partition(".")[0]]) for k, held in self._held.items() if k not in self._dsos}
        return orders + [PlantSetpoints(setpoints=plants)] * (_PLANTS in changed)

    def save(self) -> dict[str, Any]:
        own = {"held": self._held, "missed": self._missed, "waiting": self._waiting, "dispatches": self._dispatches}
        return own | {"origin": self._origin, "transfers": self._transfers, "ordered": self._ordered}

    def restore(self, state: dict[str, Any]) -> None:
        self._held = {name: (p, q) for name, (p, q) in state["held"].items()}
        self._missed, self._waiting, self._dispatches = state["missed"], state["waiting"], state["dispatches"]
        self._transfers, self._ordered = state["transfers"], state["ordered"]
        if state["origin"]:
            self._linearise(*state["origin"])


def _frees(old: Held, new: Held) -> bool:
    return any(then is not None and now is None for then, now in zip(old, new, strict=True))


def _signed(held: Held, sign: int) -> Held:
    return None if held[0] is None else sign * held[0], None if held[1] is None else sign * held[1]
