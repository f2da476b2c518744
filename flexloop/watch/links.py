"""The state of the links, from the fate of their messages."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any, get_args

from flexloop.physical.links import LinkName
from flexloop.results.ledger import Row


@dataclass
class Link:
    """One direction to or from one party."""

    sent: int = 0
    lost: int = 0
    lost_in_a_row: int = 0
    newest: int = -1  # the highest sequence that has arrived
    arrived_s: float | None = None
    delay_s: float | None = None


class LinkStates:
    def __init__(self) -> None:
        self._links: dict[tuple[str, str | None], Link] = defaultdict(Link)

    def of(self, name: str, dso: str | None) -> Link:
        return self._links.get((name, dso)) or Link()

    def send(self, row: Row) -> None:
        link = self._links[row["link"], row["dso"]]
        link.sent += 1
        link.lost += row["lost"]
        link.lost_in_a_row = link.lost_in_a_row + 1 if row["lost"] else 0

    def arrive(self, row: Row) -> None:
        link = self._links[row["link"], row["dso"]]
        link.newest = max(link.newest, row["sequence"])
        link.arrived_s, link.delay_s = row["arrived_s"], round(row["arrived_s"] - row["sent_s"], 3)

    def rows(self) -> list[dict[str, Any]]:
        return [self._row(name) for name in get_args(LinkName)]

    def _row(self, name: str) -> dict[str, Any]:
        """`losing` names the parties whose last message was lost. None is the HV grid."""
        links = {dso: link for (kind, dso), link in self._links.items() if kind == name}
        last = max(links.values(), key=lambda link: -1 if link.arrived_s is None else link.arrived_s, default=Link())
        return {
            "name": name,
            "sent": sum(link.sent for link in links.values()),
            "lost": sum(link.lost for link in links.values()),
            "losing": [dso for dso, link in links.items() if link.lost_in_a_row],
            "arrived_s": last.arrived_s,
            "delay_s": last.delay_s,
        }
