"""How long an offer counts."""

from flexloop.agents.clock import Clock
from flexloop.agents.messages import Offer


class OfferAges:
    """Without `max_age_s`, the time on the link is not held against an offer, or a slow link would pass for dead."""

    def __init__(self, clock: Clock, max_age_s: float | None) -> None:
        self._max_age_ms, self._counts_transit = clock.patience_ms(max_age_s), max_age_s is not None
        self._transits_ms: dict[str, int] = {}  # the longest that each DSO's offers have been on their way

    def note(self, offer: Offer, time_ms: int) -> None:
        self._transits_ms[offer.dso] = max(self._transits_ms.get(offer.dso, 0), time_ms - offer.time_ms)

    def is_recent(self, offer: Offer, time_ms: int) -> bool:
        transit_ms = 0 if self._counts_transit else self._transits_ms.get(offer.dso, 0)
        return time_ms - offer.time_ms <= self._max_age_ms + transit_ms

    def save(self) -> dict[str, int]:
        return dict(self._transits_ms)

    def restore(self, state: dict[str, int]) -> None:
        self._transits_ms = dict(state)
