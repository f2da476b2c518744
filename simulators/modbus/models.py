"""An inverter's SunSpec models, as pysunspec2 finds and defines them.

Its own TCP client is not used: that needs a connection for each unit id, and cannot tell a late answer from the next.
"""

import contextlib
from typing import Any

from sunspec2.device import Model
from sunspec2.modbus.client import SunSpecModbusClientDevice, SunSpecModbusClientError

from flexloop.simulators.modbus.client import Client, DeviceError, IllegalError, RefusedError, UnsuitableError
from flexloop.simulators.modbus.controls import MODELS
from flexloop.simulators.modbus.settings import Register, as_bytes

_MAX_READ = 123  # registers in one request; the points in use all lie before that
_MAX_EXPONENT = 10
_ADDRESSES = 0x10000


class MovedError(RefusedError):
    """The models are no longer where they were found."""


class Block:
    """One model's points, as they were last read."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def read(self, client: Client) -> None:
        """In one request, so that each value comes with its own scale factor."""
        model = self.model
        try:
            words = client.read(range(model.model_addr, model.model_addr + min(model.model_len + 2, _MAX_READ)))
        except IllegalError as error:
            raise MovedError(str(error)) from error
        if words[0] != model.model_id:
            raise MovedError(f"model {model.model_id} is no longer at {model.model_addr}")
        model.set_mb(as_bytes(words))

    def raw(self, name: str) -> Any:
        """None if the point is not implemented."""
        return self.model.points[name].value

    def symbol(self, name: str) -> str | None:
        point = self.model.points[name]
        return next((one["name"] for one in point.pdef["symbols"] if one["value"] == point.value), None)

    def value(self, name: str) -> float | None:
        """pysunspec2's `cvalue` takes a missing scale factor for 0, and keeps the first that a rating had."""
        raw, scale = self.raw(name), self.scale(name)
        return None if raw is None or scale is None else raw * scale

    def register(self, name: str) -> Register:
        """Where to write a point's raw value."""
        point = self.model.points[name]
        return Register(address=self.model.model_addr + point.offset, type=point.pdef["type"].replace("enum", "uint"))

    def scale(self, name: str) -> float | None:
        """None if the point's scale factor is not implemented."""
        factor = self.model.points[name].sf
        exponent = self.raw(factor) if factor else 0
        return None if exponent is None or abs(exponent) > _MAX_EXPONENT else 10.0**exponent


def discover(client: Client) -> dict[int, Block]:
    """The models by id, not yet read. Of several with one id, the first counts."""
    scan = _Scan(client)
    try:
        with contextlib.suppress(_LastModelError):
            scan.scan(full_model_read=False)
    except SunSpecModbusClientError:
        bases = ", ".join(map(str, scan.base_addr_list))
        raise scan.fault or UnsuitableError(f"it has no SunSpec marker at {bases}") from None
    return {number: Block(found[0]) for number, found in scan.models.items() if isinstance(number, int)}


class _LastModelError(Exception):
    """Some lists of models end with zeros, which pysunspec2 would walk through to the last address."""


class _Scan(SunSpecModbusClientDevice):  # type: ignore[misc]
    def __init__(self, client: Client) -> None:
        super().__init__(model_class=_model)
        self._client = client
        self.fault: DeviceError | None = None  # the search for the marker swallows it, though it may pass

    def read(self, addr: int, count: int) -> bytes:
        try:
            return as_bytes(self._client.read(range(addr, addr + count))) if addr + count <= _ADDRESSES else b""
        except IllegalError:
            return b""
        except DeviceError as error:
            self.fault = self.fault or error
            raise


def _model(model_id: int, model_addr: int, model_len: int, **_: Any) -> Any:
    """A model that is not in use gets no definition, so that a fault in it cannot end the scan."""
    if not model_id or model_addr + 2 + model_len > _ADDRESSES:
        raise _LastModelError
    return Model(model_id, model_addr, model_len, model_def=None if model_id in MODELS else {})
