"""The TSO's grid in one switching state."""

from collections.abc import Collection, Mapping

from flexloop.arrays import Floats
from flexloop.grid.control_sensitivities import ControlSensitivities
from flexloop.grid.controls import Controls
from flexloop.grid.network import Network
from flexloop.grid.outages import Outages, Security
from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.tables import Net, with_switching


class Topology:
    """`switched` puts branches in or out of service; all others are as the net has them.

    `terminals` are the DSOs' buses.
    """

    def __init__(
        self,
        net: Net,
        switched: Mapping[str, bool],
        controls: Controls,
        security: Security | None,
        terminals: Collection[int] = (),
    ) -> None:
        self.switched, net = dict(switched), with_switching(net, switched)
        self.network = Network.of(net)  # with the controls as the net has them
        self._power_flow = PowerFlow(self.network)
        self.sensitivities = ControlSensitivities(net, self._power_flow, controls) if controls else None
        self.outages = Outages(net, self.network, terminals, security) if security else None

    def power_flow(self, setting: Floats) -> PowerFlow:
        return self.sensitivities.power_flow(setting) if self.sensitivities else self._power_flow
