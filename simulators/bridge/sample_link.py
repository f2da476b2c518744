"""The link to a device that speaks VILLASnode's samples."""

from collections.abc import Callable

from flexloop.simulators.bridge import samples
from flexloop.simulators.bridge.numbering import SampleNumbering
from flexloop.simulators.bridge.peer import Peer, answers


class SampleLink:
    """A setpoint holds for `valid_s`. A free-running device acknowledges the last by coming within `tolerance_mva`."""

    def __init__(self, peer: Peer[complex], valid_s: float, tolerance_mva: float) -> None:
        self._peer, self._valid_s, self._tolerance_mva = peer, valid_s, tolerance_mva
        self.answers_voltage, self.faults = not peer.free_running, peer.faults
        self._was_asked, self._last = False, 0j
        peer.numbering = SampleNumbering(free_running=peer.free_running)
        peer.renew_s = valid_s / 3

    @property
    def sequence(self) -> int:
        return self._peer.sequence

    @sequence.setter
    def sequence(self, value: int) -> None:
        self._peer.sequence = value

    def ask(self, vm_pu: float, setpoint: complex) -> None:
        self._was_asked = True
        self._peer.ask(_frames(vm_pu, setpoint, self._valid_s))

    async def answer(self) -> complex | None:
        await answers([self._peer])
        return self._peer.take()

    def tell(self, vm_pu: float, setpoint: complex) -> None:
        self._last = setpoint
        self._peer.tell(_frames(vm_pu, setpoint, None))

    def doubt(self) -> str | None:
        if not self._was_asked:
            return None
        self._peer.tend()
        power = self._peer.newest
        if power is None:
            return "it has not answered"
        if not self._peer.free_running:
            return None
        if not self._peer.wire.subscribed:
            return "it does not listen"
        if abs(power - self._last) > self._tolerance_mva:
            return f"it reports {power.real:g} MW and {power.imag:g} Mvar"
        return None

    def costs(self) -> dict[str, int]:
        return self.faults.costs()


def _frames(vm_pu: float, setpoint: complex, valid_s: float | None) -> Callable[[int], bytes]:
    return lambda sequence: samples.write(sequence, (vm_pu, setpoint.real, setpoint.imag), valid_s)
