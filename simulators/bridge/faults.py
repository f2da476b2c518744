"""Counting what goes wrong with a peer."""

import logging

_log = logging.getLogger("flexloop")


class Faults:
    """The first of each kind is logged with its reason."""

    def __init__(self, name: str) -> None:
        self.is_muted = False
        self._name, self._told = name, set[str]()
        self._timeouts = self._dropped = 0

    def count_timeout(self, reason: str) -> None:
        self._timeouts += 1
        self.warn_once("timeout", f"{reason}. Further ones are only counted")

    def count_dropped(self, kind: str, reason: str) -> None:
        self._dropped += 1
        self.warn_once(kind, f"{reason}. Further ones are only counted")

    def warn_once(self, kind: str, text: str) -> None:
        if kind not in self._told and not self.is_muted:
            self._told.add(kind)
            _log.warning("%s: %s.", self._name, text)

    def costs(self) -> dict[str, int]:
        """The counts since the last call."""
        counts = {"timeouts": self._timeouts, "frames_dropped": self._dropped}
        self._timeouts = self._dropped = 0
        return counts
