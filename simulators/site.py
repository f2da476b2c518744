"""One DSO joined to its simulated grid, as the rest of the loop sees the two."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flexloop.agents.dso.dso import Dso
from flexloop.agents.dso.regions import INNER_PER_PORT, NARROWEST_BAND_PU
from flexloop.agents.messages import Exchange, Message, Offer, Pace, Setpoint, Terminal
from flexloop.physical.area import Change
from flexloop.physical.dso_area import DsoArea
from flexloop.physical.equipment import Commands
from flexloop.physical.infeeds import offered_at_infeeds

MAX_CORRECTIONS = 8  # of a wrong model, for one decision
_CURVED_BAND_PU = 0.0005  # so little that few units pass a corner of their curve


@dataclass
class Outbox:
    exchange: Exchange | None = None
    terminals: list[Terminal] = field(default_factory=list)
    setpoints: list[Setpoint] = field(default_factory=list)
    commands: Commands | None = None
    has_settled: bool = False


class Site:
    """A step is `receive` for each message, `step`, and then `offer` if it owes one.

    While the grids are settling, the DSO acts on its ports' trial voltages. After that it takes them as measured.
    """

    def __init__(self, area: DsoArea, dso: Dso, *, has_wrong_model: bool = False) -> None:
        self.area, self.dso, self.name = area, dso, dso.aggregator.name
        self._aggregator, self._has_wrong_model = dso.aggregator, has_wrong_model
        self._terminal: Terminal | None = None  # the last one, until it has been worked on
        self._has_offers = False  # new ones, from below
        self._starting = True  # until the first voltage has settled
        self._is_settled = False
        self._exchanges = self._applied = self.next_ms = 0
        self._offer: Offer | None = None
        self._acted_on_pu = np.ones(1)

    def receive(self, message: Message, time_ms: int) -> None:
        self.next_ms = time_ms
        if isinstance(message, Setpoint):
            self.dso.receive(message, time_ms)
        elif isinstance(message, Terminal):
            self._terminal = message
        elif isinstance(message, Exchange):
            self.area.receive(message)
        elif isinstance(message, Offer):
            self._has_offers |= self.dso.take_offer(message, time_ms)

    def is_due(self, time_ms: int) -> bool:
        return time_ms >= self.next_ms or bool(self.area.change)

    def step(self, time_ms: int) -> Outbox:
        """Brings the grid up to now, and tells its draw if that may have changed."""
        area, dso, out = self.area, self.dso, Outbox()
        terminal, self._terminal = self._terminal, None
        is_trial = bool(terminal and not terminal.settled)
        must_act = bool(terminal and (is_trial or self._starting))
        if terminal:
            self._hear(terminal, time_ms, out)
        change = area.advance(time_ms)
        must_act |= self._tell_dso(change, time_ms, has_settled=out.has_settled)
        must_act |= Change.MOTION in change and Change.INTERVAL not in change and self._has_drifted()
        if is_trial and self._starting:
            dso.regulate_afresh(area)  # so that the settled positions do not depend on the trials
        if must_act:
            self._act()
        if must_act or change:
            self._is_settled = False
            self._aggregator.observe(area)
            out.terminals += self._trials(time_ms, terminal)
        if dso.below and not (is_trial or any(not one.settled for one in out.terminals)):
            out.setpoints = dso.below.dispatch(time_ms)
            if out.setpoints:  # the measurement is to show their answers
                self._is_settled, self._aggregator.owes_offer = False, True
                area.ports.begin_settling()
        has_news = must_act or change or dso.applied != self._applied or (out.terminals and not out.has_settled)
        if has_news or out.setpoints or (out.has_settled and self._aggregator.OFFERS_A_STATE and self.owes_offer):
            out.exchange = self._exchange(time_ms)
        elif terminal and out.has_settled and area.has_commands:
            out.commands = area.commands(terminal.sequence, self._aggregator.device_offset())
        self.next_ms = min(due for due in (*area.due_ms(time_ms), *dso.due_ms(time_ms)) if due is not None)
        return out

    def _hear(self, terminal: Terminal, time_ms: int, out: Outbox) -> None:
        """A settled state is passed down, unless an area below has moved since, or wants to try the new voltages."""
        area = self.area
        if (ports := area.ports_of(terminal)) is not None:
            self._aggregator.hear(ports)
            area.hear_uncontrolled(terminal)
        if not terminal.settled or area.step < 0:
            return
        area.feed(self._aggregator.ports, is_supplied=terminal.supplied)
        if Change.BELOW in area.change:
            return
        if self._holds_back and (trials := self._trials(time_ms, terminal)):
            out.terminals = trials
            return
        self._starting, self._is_settled, out.has_settled = False, True, True
        area.account(time_ms, self._aggregator.setpoint, self._aggregator.own_need_mw(area))
        self.dso.watch_settled(time_ms, area)
        if area.ports:
            below, supplied = area.state.below, area.state.supplied_below
            out.terminals = area.ports.settled(time_ms, terminal.sequence, below, supplied, area.uncontrolled_below())

    def _tell_dso(self, change: Change, time_ms: int, *, has_settled: bool) -> bool:
        """Says whether it has to act."""
        area, dso = self.area, self.dso
        has_offers, self._has_offers = self._has_offers, False
        has_news = dso.watch_below(
            time_ms,
            area,
            has_moved=Change.BELOW in change and not (area.is_gradual and area.is_moving),
            has_settled=has_settled,
        )
        is_disturbed = dso.step_relays(time_ms) or Change.DISTURBANCE in change
        if Change.INTERVAL in change:
            dso.begin_interval(area, afresh=self._starting)
        elif is_disturbed:
            dso.notice_disturbance(area)
        has_news |= dso.arrives(time_ms)
        if is_ordered := dso.take_order(time_ms, area):
            area.expect_change(setpoint.pace if (setpoint := self._aggregator.setpoint) else Pace())
        elif is_disturbed or Change.LIMIT in change:
            area.expect_change()
        return is_ordered or is_disturbed or has_offers or has_news or bool(change & (Change.INTERVAL | Change.LIMIT))

    def _has_drifted(self) -> bool:
        """While units move, each exchange has a band around the latest voltages, and not around those acted on."""
        drift_pu = np.abs(np.abs(self._aggregator.ports) - self._acted_on_pu).max()
        return bool(drift_pu > self._aggregator.band_pu(starting=False) / 2)

    def _act(self) -> None:
        """A DSO whose model is wrong looks at its meters, and acts again until they agree with it."""
        for _ in range(MAX_CORRECTIONS):
            self.area.operate(operation := self.dso.act(self.area))
            self._acted_on_pu = np.abs(operation.ports)
            if not (self._has_wrong_model and (meters := self.area.meters()) and self._aggregator.correct(meters)):
                return

    def _trials(self, time_ms: int, terminal: Terminal | None) -> list[Terminal]:
        ports = self.area.ports
        if ports and ports.may_try and (below := self.area.state.below):
            return ports.trials(time_ms, terminal.sequence if terminal else 0, below, self.area.uncontrolled_below)
        return []

    @property
    def _holds_back(self) -> bool:
        """Whether the measurement above is to wait for another exchange."""
        waits = self._aggregator.OFFERS_A_STATE and self._aggregator.owes_offer and not self._is_settled
        return self._starting or waits or self.area.ports.are_starting

    def _exchange(self, time_ms: int) -> Exchange:
        area, band_pu = self.area, self._aggregator.band_pu(starting=self._starting)
        if area.ports and (below := area.state.below):
            band_pu = min(band_pu, max(area.ports.room_pu(below).min() / INNER_PER_PORT, NARROWEST_BAND_PU))
        if area.has_curves:
            band_pu = min(band_pu, _CURVED_BAND_PU)
        self._exchanges, self._applied = self._exchanges + 1, self.dso.applied
        return Exchange(
            time_ms=time_ms,
            sequence=self._exchanges,
            dso=self.name,
            band_pu=band_pu,
            applied=self._applied,
            lapsed=self.dso.lapsed,
            starting=self._holds_back,
            baseline=self._aggregator.baseline,
            **area.exchange(),
        )

    @property
    def owes_offer(self) -> bool:
        """In every interval, and after every disturbance."""
        may_offer = self._is_settled if self._aggregator.OFFERS_A_STATE else not self._starting
        return self._aggregator.owes_offer and may_offer

    def offer(self, time_ms: int) -> Offer:
        self._offer = self._aggregator.offer(time_ms, self.area)
        return self._offer

    def limit_rows(self) -> list[dict[str, Any]]:
        return [row | {"dso": self.name} for row in self._aggregator.limit_rows(self.area)]

    def close(self, end_ms: int) -> dict[str, Any]:
        """The interval's row of the run's `dsos` table."""
        row, setpoint = self.area.close(end_ms) | {"dso": self.name}, self._aggregator.setpoint
        if self._aggregator.OFFERS_A_STATE:
            return row | offered_at_infeeds(row, self._offer, setpoint)
        asked = {"setpoint_p_mw": setpoint.p_mw, "setpoint_q_mvar": setpoint.q_mvar} if setpoint else {}
        return row | asked | {"has_region": bool(self._offer and self._offer.halfspaces)}

    def save(self) -> dict[str, Any]:
        return {"area": self.area.save(), "dso": self.dso.save(), "exchanges": self._exchanges}

    def restore(self, state: dict[str, Any]) -> None:
        self.area.restore(state["area"])
        self.dso.restore(state["dso"])
        self._exchanges, self._starting = state["exchanges"], False
