"""Leaving equipment at its safe setpoints."""

import logging
import threading
import time
from collections.abc import Callable, Mapping

from flexloop.simulators.elements.devices import Device

_POLL_S = 0.005
_NOTICE_S = 2.0

_log = logging.getLogger("flexloop")


def make_safe(devices: Mapping[str, Device]) -> None:
    """Tries all devices at once, each until it has acknowledged or its time is over.

    This thread logs only afterwards, since the terminal may be closed or stalled.
    """
    began = time.monotonic()
    for device in devices.values():
        _guarded(device.end)
    notice = threading.Timer(_NOTICE_S, _log.warning, ["Waiting for the devices to acknowledge the safe setpoint."])
    notice.daemon = True
    notice.start()
    trying, failed = dict(devices), {}
    while trying:
        for name, device in list(trying.items()):
            doubt = _guarded(device.link.doubt)
            if doubt and time.monotonic() < began + device.end_timeout_s:
                continue
            del trying[name]
            if doubt:
                failed[name] = doubt
        time.sleep(_POLL_S)
    notice.cancel()
    for name, doubt in failed.items():
        _log.error(
            "%s did not acknowledge the safe setpoint within %g s: %s. Check the device, as it may not be safe.",
            name,
            devices[name].end_timeout_s,
            doubt,
        )


def _guarded(attempt: Callable[[], str | None]) -> str | None:
    """A fault with one device must not keep the safe setpoint from the others."""
    try:
        return attempt()
    except Exception as error:
        return f"{type(error).__name__}: {error}"
