"""Communication links with delay, jitter, loss and outages, in simulated time."""

import heapq
import random
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, Field

from flexloop.agents.clock import milliseconds
from flexloop.agents.settings import Response
from flexloop.physical.motion import LAGS
from flexloop.settings import Settings

LinkName = Literal["regions", "measurements", "setpoints"]
_LINK_OF_KIND: dict[str, LinkName] = {
    "region": "regions",
    "measurement": "measurements",
    "setpoint": "setpoints",
    "plants": "setpoints",
}
_REPEAT_S = 2.0


Packet = BaseModel | dict[str, Any]


def fields(message: Packet) -> dict[str, Any]:
    return message if isinstance(message, dict) else vars(message)


def _ordered(window: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= window[0] < window[1]:
        raise ValueError("an outage is [start_s, end_s], and ends after it starts")
    return window


class Quality(Settings):
    """One link. What it leaves out comes from the wider setting."""

    delay_s: float | None = Field(default=None, ge=0, le=1e6)
    """The least time that a message takes. Default: 0."""
    jitter_s: float | None = Field(default=None, ge=0, le=1e6)
    """Each message takes up to this much longer, evenly spread, so messages can overtake each other. Default: 0."""
    loss: float | None = Field(default=None, ge=0, le=1)
    """The probability that a message is lost. Default: 0."""
    outages: list[Annotated[tuple[float, float], AfterValidator(_ordered)]] | None = None
    """Windows [start_s, end_s]. A message that is on its way at any time within one is lost."""
    repeat_s: float | None = Field(default=None, ge=0.1, le=1e9)
    """A lost measurement or region is sent again so long after its acknowledgement was due. Default: 2."""


class DsoLinks(Quality):
    """Both links of one DSO."""

    regions: Quality = Quality()
    """From the DSO to the controller."""
    setpoints: Quality = Quality()
    """From the controller to the DSO."""


class Links(DsoLinks):
    """Every link. The narrowest setting wins: one DSO's one link, then that DSO, then that link, then all."""

    seed: int = 0
    """For jitter and loss."""
    measurements: Quality = Quality()
    """From the HV grid to the controller."""
    dso: dict[str, DsoLinks] = Field(default_factory=dict)
    """By DSO name."""

    def tables(self) -> dict[str, Quality]:
        """Itself and all within it, by their keys in a scenario."""
        owners: dict[str, DsoLinks] = {"links": self} | {f"links.dso.{name}": one for name, one in self.dso.items()}
        inner = {
            f"{key}.{name}": one for key, owner in owners.items() for name, one in owner if isinstance(one, Quality)
        }
        return {**owners, **inner}

    def lookup(self, link: LinkName, dso: str | None, key: str) -> Any:
        layers = [getattr(self, link), self]
        if dso is not None and (own := self.dso.get(dso)):
            layers = [getattr(own, link), own, *layers]
        return next((value for layer in layers if (value := getattr(layer, key)) is not None), None)

    def setpoint_transit_ms(self, dso: str | None) -> int:
        """The longest that a setpoint takes to a DSO, or else to the TSO's units."""
        return milliseconds(sum(self.lookup("setpoints", dso, key) or 0 for key in ("delay_s", "jitter_s")))

    def cure_delay_s(self, response: Response, computing_s: float, dso: str | None) -> float:
        """From an outage until a DSO, or else the TSO's units, have followed a cure; without ramps and repeats."""
        measured_s = sum(self.lookup("measurements", None, key) or 0 for key in ("delay_s", "jitter_s"))
        followed_s = response.delay_s + LAGS * response.time_constant_s
        return float(measured_s + computing_s + self.setpoint_transit_ms(dso) / 1000 + followed_s)

    def through(self, below: Mapping[str, Iterable[str]]) -> "Links":
        """With the longest way on from each DSO that has others `below` it added to the delay of its setpoints."""

        def onward_s(dso: str) -> float:
            return max((self.setpoint_transit_ms(one) / 1000 + onward_s(one) for one in below.get(dso, ())), default=0)

        longer = {}
        for name in below:
            own, delay_s = self.dso.get(name, DsoLinks()), self.lookup("setpoints", name, "delay_s") or 0
            setpoints = own.setpoints.model_copy(update={"delay_s": delay_s + onward_s(name)})
            longer[name] = own.model_copy(update={"setpoints": setpoints})
        return self.model_copy(update={"dso": self.dso | longer})

    def largest(self, key: Literal["delay_s", "jitter_s"]) -> float:
        return max(getattr(one, key) or 0.0 for one in self.tables().values())


class Channel:
    """Carries messages, as objects or in their JSON form, and does not look beyond their header.

    As in telecontrol protocols, the sender of a measurement or region repeats it until it is acknowledged, or a newer
    one takes its place. Setpoints are confirmed end to end, so repeating those is left to the controller's policy.
    """

    def __init__(self, settings: Links) -> None:
        self._settings = settings
        self._queue: list[tuple[int, int, Packet]] = []
        self._count = 0
        self._repeats: dict[str, tuple[int, int, Packet]] = {}  # by sender: when, which try, and what

    def send(self, packet: Packet, time_ms: int, attempt: int = 0) -> dict[str, Any]:
        """Puts a message on its way, and returns its row of the run's `messages` table."""
        message = fields(packet)
        link, dso, sent = _LINK_OF_KIND[message["kind"]], message.get("dso"), max(message["time_ms"], time_ms)
        sender = f"{message['kind']} {dso}"
        delay_s, jitter_s, loss = (
            self._settings.lookup(link, dso, key) or 0 for key in ("delay_s", "jitter_s", "loss")
        )
        lost, late_s = False, 0.0
        if loss or jitter_s:
            # A generator for each message: its fate does not depend on any other, and there is no state to save.
            chance = random.Random(
                f"{self._settings.seed} {sender} {message['sequence']}{f' {attempt}' * bool(attempt)}"
            )
            lost, late_s = chance.random() < loss, chance.random() * jitter_s
        arrival = sent + milliseconds(delay_s + late_s)
        outages = self._settings.lookup(link, dso, "outages") or []
        lost |= any(sent < milliseconds(end) and arrival >= milliseconds(start) for start, end in outages)
        self._repeats.pop(sender, None)
        if not lost:
            self._count += 1
            heapq.heappush(self._queue, (arrival, self._count, packet))
        elif link != "setpoints":
            wait_s = 2 * (delay_s + jitter_s) + (self._settings.lookup(link, dso, "repeat_s") or _REPEAT_S)
            self._repeats[sender] = sent + milliseconds(wait_s), attempt + 1, packet
        row = {"link": link, "kind": message["kind"], "dso": dso, "sequence": message["sequence"]}
        return row | {"sent_s": sent / 1000, "arrived_s": None if lost else arrival / 1000, "lost": lost}

    def repeat(self, time_ms: int) -> list[dict[str, Any]]:
        """Sends again what is due, and returns the rows."""
        due = [entry for _, entry in sorted(self._repeats.items()) if entry[0] <= time_ms]
        return [self.send(_restamped(packet, time_ms), time_ms, attempt) for _, attempt, packet in due]

    def arrivals(self, time_ms: int) -> list[Packet]:
        arrived = []
        while self._queue and self._queue[0][0] <= time_ms:
            arrived.append(heapq.heappop(self._queue)[2])
        return arrived

    @property
    def next_ms(self) -> int | None:
        return min((entry[0] for entry in (*self._queue[:1], *self._repeats.values())), default=None)

    def save(self) -> dict[str, Any]:
        repeats = {sender: list(entry) for sender, entry in self._repeats.items()}
        return {"queue": [list(entry) for entry in self._queue], "count": self._count, "repeats": repeats}

    def restore(self, state: dict[str, Any]) -> None:
        self._queue, self._count = [tuple(entry) for entry in state["queue"]], state["count"]
        self._repeats = {sender: tuple(entry) for sender, entry in state["repeats"].items()}


def _restamped(packet: Packet, time_ms: int) -> Packet:
    """A measurement holds until there is a newer one, so its repeat gets the present time."""
    if fields(packet)["kind"] != "measurement":
        return packet
    return packet | {"time_ms": time_ms} if isinstance(packet, dict) else packet.model_copy(update={"time_ms": time_ms})
