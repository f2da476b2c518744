"""The scenario's tables for what is outside the run: equipment, a controller, DSOs and an HV grid."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from flexloop.inputs.paths import InputFile
from flexloop.physical.equipment import connection_point
from flexloop.settings import Settings
from flexloop.simulators.modbus.settings import Modbus


def _endpoint(given: int | str) -> str:
    address = f"tcp://127.0.0.1:{given}" if str(given).isdecimal() else str(given)
    tcp = re.fullmatch(r"tcp://(\[[\da-fA-F:.]+\]|[\w.-]+|\*):(\d{1,5})", address, re.ASCII)
    if not (0 < int(tcp[2]) < 65536 if tcp else re.fullmatch(r"ipc://[^\x00-\x1f]+", address)):
        raise ValueError(f'expected a port, "tcp://HOST:PORT" or "ipc://PATH", not {given!r}')
    return address.replace("tcp://localhost:", "tcp://127.0.0.1:")  # ZeroMQ binds to no names


Endpoint = Annotated[int | str, AfterValidator(_endpoint)]
_Power = Annotated[float, Field(ge=-1e4, le=1e4)]


class Curve(Settings):
    """Encrypts both sockets, and admits only the holder of one key. `flexloop keys` makes the files."""

    secret_key_file: InputFile
    """flexloop's own key pair."""
    peer_key_file: InputFile
    """The peer's public key."""


class Connection(Settings):
    """A pair of ZeroMQ sockets to one peer."""

    publish: Endpoint | None = None
    """flexloop binds a PUB socket here: "tcp://HOST:PORT", "ipc://PATH", or just a port on loopback."""
    subscribe: Endpoint | None = None
    """flexloop connects a SUB socket to this address, where the peer publishes."""
    timeout_s: float = Field(default=10.0, gt=0, le=1e6)
    """Wall time to wait for each answer. Without one the last value holds."""
    start_timeout_s: float = Field(default=30.0, ge=0, le=1e6)
    """Wall time to wait for the peer to start. Then the run begins without it, and it may still join."""
    emulate: bool = False
    """True: the run starts flexloop's emulator as the peer. Addresses that are left out are free loopback ports."""
    unencrypted: bool = False
    """True: allows addresses beyond loopback without `curve`. Whoever reaches them can listen and answer."""
    curve: Curve | None = None

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if getattr(self, "modbus", None):
            if others := [key for key in ("publish", "subscribe", "curve") if getattr(self, key)]:
                raise ValueError(f"{others[0]} is for ZeroMQ, and does not go with modbus")
            return self
        if not self.emulate and (self.publish is None or self.subscribe is None):
            raise ValueError("give publish and subscribe, or emulate = true")
        if self.emulate and self.curve:
            raise ValueError("the run has not got the peer's secret key: start `flexloop emulate` in place of emulate")
        if "//*:" in str(self.subscribe):
            raise ValueError("subscribe is the peer's own address, so its host cannot be *")
        return self

    @property
    def addresses(self) -> dict[str, str]:
        """Those that are given, by their keys."""
        given = {"publish": self.publish, "subscribe": self.subscribe}
        return {key: str(address) for key, address in given.items() if address}


class Hardware(Connection):
    """A device, on ZeroMQ or Modbus TCP. Give `element` or `dso`. Signs are the element's, or a draw's."""

    element: str | None = Field(default=None, pattern=r"^(sgen|load|storage)\.(0|[1-9][0-9]*)$")
    """A unit of the HV grid or of an MV grid, such as "sgen.12"."""
    dso: str | None = None
    """The name of a DSO, for its whole connection point."""
    match: Literal["sequence", "latest"] = "sequence"
    """The answer repeats flexloop's sequence; or the device runs freely, and its latest sample counts."""
    timeout_s: float = Field(default=0.5, gt=0, le=1e6)
    """Wall time to wait for each answer, on Modbus to each request. Without one the last value holds."""
    end_timeout_s: float = Field(default=10.0, gt=0, le=3600)
    """Wall time for which the safe setpoint is repeated, until the device acknowledges it."""
    valid_s: float = Field(default=60.0, ge=0.1, le=1e6)
    """On ZeroMQ: each frame says that its setpoint holds this long. The run renews it three times as often."""
    min_p_mw: _Power | None = None
    """Setpoints are clamped to this. Default: minus the `sn_mva` of the element, or of the DSO's transformers."""
    max_p_mw: _Power | None = None
    """Likewise. Default: that `sn_mva`. Where there is none, this key or `max_s_mva` is required, and stands in."""
    min_q_mvar: _Power | None = None
    """Likewise."""
    max_q_mvar: _Power | None = None
    """Likewise."""
    max_s_mva: float | None = Field(default=None, gt=0, le=1e4)
    """Clamps the apparent power as well; Q gives way first."""
    safe_p_mw: _Power = 0.0
    """The setpoint that goes out when the run ends, for whatever reason."""
    safe_q_mvar: _Power = 0.0
    """Likewise."""
    scale: float = Field(default=1.0, ge=1e-6, le=1e9)
    """MW in the grid for each MW of the device: 1000 lets 10 kW stand for 10 MW. Other keys are in the grid's MW."""
    modbus: Modbus | None = None

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if (self.element is None) == (self.dso is None):
            raise ValueError("give exactly one of element and dso")
        if self.modbus and self.match == "latest":
            raise ValueError("match is for ZeroMQ; modbus.settle_s gives a device time to follow")
        return self

    @property
    def generates(self) -> bool:
        return str(self.element).startswith("sgen.")

    @property
    def name(self) -> str:
        return self.element or connection_point(str(self.dso))


class External(Settings):
    """Programs that take an agent's place, and speak the agents' messages."""

    controller: Connection | None = None
    """It gets regions and measurements, and answers with setpoints."""
    grid: Connection | None = None
    """The HV grid. It gets injections, and answers with a measurement."""
    dso: dict[str, Connection] = Field(default_factory=dict)
    """By DSO name. It gets voltages and setpoints, and answers with its draw and its region."""

    @property
    def by_name(self) -> dict[str, Connection]:
        named = {"controller": self.controller, "grid": self.grid}
        return {name: one for name, one in named.items() if one} | {connection_point(n): c for n, c in self.dso.items()}
