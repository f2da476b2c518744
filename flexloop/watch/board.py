"""What the live page shows, in named parts, of which only the changed ones are sent."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from flexloop.agents.equivalents import outline, pairs, reach
from flexloop.agents.messages import Measurement, Offer, PlantSetpoints, Reading, Setpoint, parse_message
from flexloop.agents.tso.policy.controller import Addressee, Order, addressee, releases
from flexloop.arrays import Floats
from flexloop.physical.deliveries import asked_by
from flexloop.physical.equipment import pair
from flexloop.results.ledger import Row
from flexloop.results.report.grid_map import rounded
from flexloop.results.report.hv_grid import HvGrid
from flexloop.results.report.regions import point, slices
from flexloop.results.summary import Tally
from flexloop.results.verdict import SPENT, TIMES, judge, worth_showing
from flexloop.watch.feed import Arrived, Closed, Event, Sent
from flexloop.watch.links import LinkStates

_MAX_STATES, _MAX_INTERVALS, _MAX_NOTES = 600, 120, 50
_MAX_NAMED = 3  # elements in one note
_TOTALS = ("steps", "timeouts", "frames_dropped", "deadline_misses")
_LAST = ("curtailed_mw", "status", "silent", "violated", "dsos_violated", "insecure", "unmeasured_s")


class Board:
    """`tally` begins with the intervals that a resumed run holds already."""

    def __init__(self, grid: HvGrid, dsos: Sequence[str], tally: Tally) -> None:
        self._grid, self._dsos, self._links = grid, dsos, LinkStates()
        self._buses = [str(bus) for bus in grid.position]
        self._is_watched = np.isfinite(grid.high[: grid.size])
        self._measurement: Measurement | None = None
        self._values = np.full(len(grid.elements), np.nan)
        self._offers: dict[str, Offer] = {}
        self._orders: dict[Addressee, Order] = {}
        self._states: deque[tuple[Any, ...]] = deque(maxlen=_MAX_STATES)
        self._intervals: deque[tuple[Any, ...]] = deque(maxlen=_MAX_INTERVALS)
        self._notes: deque[tuple[int, str, str]] = deque(maxlen=_MAX_NOTES)
        self._tally = tally
        self._last: Row = {}
        self._violated_since_ms: int | None = None
        self._parts: dict[str, Callable[[], Any]] = {
            "grid": self._grid_part,
            "states": lambda: list(self._states),
            "dsos": lambda: [self._dso(name) for name in dsos],
            "plants": self._plants,
            "links": self._links.rows,
            "intervals": self._intervals_part,
            "notes": lambda: list(self._notes),
        }
        self._changed = set(self._parts)
        self._parts |= {f"region {name}": partial(self._region, name) for name in dsos}

    def changes(self) -> dict[str, Any]:
        """The parts that have changed since this was last asked."""
        changed, self._changed = self._changed, set()
        return {name: self._parts[name]() for name in changed}

    def enter(self, time_ms: int, event: Event) -> None:
        match event:
            case Closed(row):
                self._close(time_ms, row)
                return
            case Arrived(row):
                self._links.arrive(row)
            case Sent(row, packet):
                self._links.send(row)
                self._take(time_ms, parse_message(packet) if isinstance(packet, dict) else packet)
        self._changed |= {"links", "dsos", "plants"}

    def _take(self, time_ms: int, message: object) -> None:
        if isinstance(message, Measurement):
            self._measure(time_ms, message)
        elif isinstance(message, Offer):
            self._offers[message.dso] = message
            self._changed.add(f"region {message.dso}")
        elif isinstance(message, Setpoint | PlantSetpoints):
            self._orders[addressee(message)] = message

    def _measure(self, time_ms: int, measurement: Measurement) -> None:
        before, self._measurement = self._measurement, measurement
        self._values = values = self._values_of(measurement)
        voltages, loadings = values[: self._grid.size], values[self._grid.size :]
        voltages = voltages[self._is_watched] if self._is_watched.any() else voltages
        extremes = (
            round(float(extreme.reduce(some, initial=np.nan)), decimals)
            for extreme, some, decimals in ((np.fmin, voltages, 5), (np.fmax, voltages, 5), (np.fmax, loadings, 2))
        )
        if self._states and self._states[-1][0] == time_ms:  # of several states at one instant, the last one lasts
            self._states.pop()
        self._states.append((time_ms, *extremes))
        self._changed |= {"grid", "states"}
        if before:
            self._note_switching(time_ms, before, measurement)
        self._note_violation(time_ms, measurement.converged)

    def _values_of(self, measurement: Measurement) -> Floats:
        """In the order of the grid's elements. NaN for what is off or has no supply."""
        off, on = set(measurement.out_of_service), set(measurement.in_service)
        branches = zip(self._grid.elements[self._grid.size :], self._grid.in_service.tolist(), strict=True)
        loadings = [
            measurement.loading_percent.get(name) if (usual or name in on) and name not in off else None
            for name, usual in branches
        ]
        return np.array([*map(measurement.vm_pu.get, self._buses), *loadings], np.float64)

    def _note(self, time_ms: int, tone: str, text: str) -> None:
        self._notes.append((time_ms, tone, text))
        self._changed.add("notes")

    def _note_switching(self, time_ms: int, old: Measurement, new: Measurement) -> None:
        off = {*new.out_of_service} - {*old.out_of_service} | {*old.in_service} - {*new.in_service}
        on = {*old.out_of_service} - {*new.out_of_service} | {*new.in_service} - {*old.in_service}
        for word, names in (("off", off), ("on", on)):
            if names:
                self._note(time_ms, "warn", f"Switched {word}: {_some(sorted(names))}")

    def _note_violation(self, time_ms: int, converged: bool) -> None:
        """One that is cleared in the instant it began leaves no note."""
        broken = [self._grid.elements[k] for k in np.flatnonzero(self._grid.broken(self._values))]
        since_ms = self._violated_since_ms
        if (broken or not converged) and since_ms is None:
            self._violated_since_ms = time_ms
            self._note(time_ms, "bad", f"Violated: {_some(broken)}" if converged else "No power flow solution")
        elif converged and not broken and since_ms is not None:
            self._violated_since_ms = None
            if since_ms < time_ms:
                self._note(time_ms, "good", f"Within limits again after {(time_ms - since_ms) / 1000:.10g} s")
            elif brief := [note for note in self._notes if note[:2] == (time_ms, "bad")]:
                self._notes.remove(brief[-1])
                self._changed.add("notes")

    def _close(self, time_ms: int, row: Row) -> None:
        self._intervals.append((row["step"], round(row["wall_ms"], 1), row["deadline_missed"]))
        self._last = {key: row.get(key) for key in _LAST}
        self._tally.add(row)
        self._changed.add("intervals")

    def _intervals_part(self) -> dict[str, Any]:
        summary = self._tally.summary()
        figures = worth_showing((*TIMES, *SPENT), summary)
        return {
            "recent": list(self._intervals),
            "last": self._last,
            "totals": {key: summary[key] for key in _TOTALS},
            "verdict": judge(summary)._asdict() if summary["steps"] else None,
            "figures": [(one.key, one.title, one.text(summary)) for one in figures],
        }

    def _grid_part(self) -> dict[str, Any] | None:
        if not self._measurement:
            return None
        return {
            "converged": self._measurement.converged,
            "values": rounded(self._grid, self._values[None])[0],
            "violated_since_ms": self._violated_since_ms,
        }

    def _region(self, name: str) -> dict[str, Any]:
        offer = self._offers[name]
        outlines = [(one.vm_pu, one.boundary) for one in offer.slices]
        if offer.equivalent and (baseline := offer.baseline):  # the sum over its terminals
            corners = complex(baseline.p_mw, baseline.q_mvar) + outline(reach(offer.equivalent).sum(axis=0))
            outlines = [(baseline.vm_pu, pairs(corners))]
        return {
            "slices": slices(outlines),
            "baseline": offer.baseline and point(offer.baseline.p_mw, offer.baseline.q_mvar, offer.baseline.vm_pu),
            "empty": not (offer.halfspaces or offer.equivalent),
        }

    def _dso(self, name: str) -> dict[str, Any]:
        reading, order = self._measurement.dsos.get(name) if self._measurement else None, self._orders.get(name)
        true = reading and reading.baseline  # where the region's own is a forecast
        return {
            "measured": reading and point(reading.p_mw, reading.q_mvar, reading.vm_pu),
            "baseline": true and point(true.p_mw, true.q_mvar, true.vm_pu),
            "setpoint": point(order.p_mw, order.q_mvar, order.vm_pu) if isinstance(order, Setpoint) else None,
            "batteries_mw": sum(order.batteries_mw.values()) if isinstance(order, Setpoint) else 0,
            "clusters": pair(asked_by(order, 0j)) if isinstance(order, Setpoint) and order.clusters else None,
            "order": self._order_state(name, reading),
            "region_lost": self._links.of("regions", name).lost_in_a_row > 0,
        }

    def _plants(self) -> dict[str, Any]:
        """Those that have a setpoint, and where the TSO's own controls stand."""
        order, seen = self._orders.get(None), self._measurement
        setpoints = order.setpoints if isinstance(order, PlantSetpoints) else {}
        units, available = (seen.units, seen.units | seen.available) if seen else ({}, {})
        rows = [
            {"name": name, "setpoint": setpoint, "measured": units.get(name), "available": available.get(name)}
            for name, setpoint in setpoints.items()
        ]
        return {"rows": rows, "order": self._order_state(None, seen), "controls": seen.controls if seen else {}}

    def _order_state(self, to: Addressee, seen: Measurement | Reading | None) -> str:
        """What has become of the last order."""
        order, link = self._orders.get(to), self._links.of("setpoints", to)
        if order is None:
            return "none"
        if link.lost_in_a_row:
            return "lost"
        if link.newest < order.sequence:
            return "on its way"
        if releases(order):
            return "none"
        if seen is None or seen.applied is None or seen.applied < order.sequence:
            return "arrived"
        return "lapsed" if seen.lapsed else "in force"


def _some(names: Sequence[str]) -> str:
    more = len(names) - _MAX_NAMED
    return ", ".join(names[:_MAX_NAMED]) + (f" and {more} more" if more > 0 else "")
