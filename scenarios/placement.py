"""Where the simulators run."""

from typing import Annotated

from pydantic import AfterValidator, Field

from flexloop.settings import Settings

HERE, PROCESS = "here", "process"


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not host or "/" in host or not port.isdecimal() or int(port) > 65535:
        raise ValueError(f"{address!r} is not HOST:PORT")
    return host.strip("[]"), int(port)


def _place(place: str) -> str:
    if place not in (HERE, PROCESS):
        try:
            split_address(place)
        except ValueError:
            raise ValueError(f'expected "{HERE}", "{PROCESS}" or "HOST:PORT", not {place!r}') from None
    return place


Place = Annotated[str, AfterValidator(_place)]


class Placement(Settings):
    """Where simulators run: "here", in a "process" of their own, or at the "HOST:PORT" of a `flexloop serve`."""

    grid: Place = HERE
    """The HV grid."""
    controller: Place = HERE
    """The TSO's controller."""
    dsos: Place = HERE
    """All DSOs together, but for those named under `dso`."""
    dso: dict[str, Place] = Field(default_factory=dict)
    """By DSO name. Each "process" is a separate one."""
    timeout_s: float = Field(default=120.0, gt=0, le=1e6)
    """A simulator elsewhere that takes longer over a step ends the run. Keep it above controller.time_limit_s."""
    start_timeout_s: float = Field(default=300.0, gt=0, le=1e6)
    """The same for starting up, which can include compiling."""

    @property
    def by_key(self) -> dict[str, str]:
        """Each place, under its key in this table."""
        places = {"grid": self.grid, "controller": self.controller, "dsos": self.dsos}
        return places | {f"dso.{name}": place for name, place in self.dso.items()}
