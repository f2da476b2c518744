"""The link to a device that speaks VILLASnode's samples."""

from collections.abc import Callable

from flexloop.simulators.bridge import samples
from flexloop.simulators.bridge.numbering import SampleNumbering
from flexloop.simulators.bridge.peer import Peer, answers


class SampleLink:
    def __init__(self, peer: Peer[complex]) -> None:
        self._peer, self.answers_voltage = peer, not peer.free_running
        peer.numbering = SampleNumbering(free_running=peer.free_running)

    @property
    def sequence(self) -> int:
        return self._peer.sequence

    @sequence.setter
    def sequence(self, value: int) -> None:
        self._peer.sequence = value

    def ask(self, vm_pu: float, setpoint: complex) -> None:
        self._peer.ask(_frames(vm_pu, setpoint))

    async def answer(self) -> complex | None:
        await answers([self._peer])
        return self._peer.take()

    def tell(self, vm_pu: float, setpoint: complex) -> None:
        self._peer.tell(_frames(vm_pu, setpoint))

    def costs(self) -> dict[str, int]:
        return self._peer.costs()


def _frames(vm_pu: float, setpoint: complex) -> Callable[[int], bytes]:
    return lambda sequence: samples.write(sequence, (vm_pu, setpoint.real, setpoint.imag))
