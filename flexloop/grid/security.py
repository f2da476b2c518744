"""What N-1 security asks of a grid: the outages, and what each branch may carry after one, for how long."""

from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from flexloop.arrays import Floats
from flexloop.grid.limits import LOADING_TOLERANCE_PERCENT
from flexloop.grid.network import Network
from flexloop.grid.tables import RATED_BRANCHES, Net, numbers
from flexloop.settings import Settings

RATING, DURATION = "temporary_rating", "temporary_duration_s"  # columns of the branch tables
_LONGEST_S = 1e7


class TemporaryLimit(Settings):
    """What one branch may carry after an outage."""

    rating: float | None = Field(default=None, ge=0.1, le=10)
    """The loading allowed after an outage, as a share of the branch's limit. Default: the file's own, or 1."""
    duration_s: float | None = Field(default=None, gt=0, le=_LONGEST_S)
    """How long a `rating` above 1 may last. Default: the file's own, or no stated time."""


class Security(TemporaryLimit):
    """N-1: limits that must also hold after any one of the listed outages."""

    outages: Literal["all"] | Annotated[list[str], Field(min_length=1)]
    """Every line and transformer of the HV grid and every DSO's transformer to it, or a list such as ["line.53",
    "trafo.2", "gen.3", "sgen.7"]."""
    min_vm_pu: float | None = Field(default=None, ge=0.5, le=1.5)
    """The lowest voltage allowed after an outage, at every HV bus. Default: each bus's own limit."""
    max_vm_pu: float | None = Field(default=None, ge=0.5, le=1.5)
    """Likewise the highest."""
    element: dict[str, TemporaryLimit] = Field(default_factory=dict)
    """By branch, such as "line.74". It goes before the keys for all."""

    @field_validator("outages", mode="before")
    @classmethod
    def _all_or_names(cls, value: object) -> object:
        if value != "all" and not (isinstance(value, list) and value and all(isinstance(one, str) for one in value)):
            raise ValueError(f'expected "all", or a list such as ["line.53", "trafo.2"], not {str(value)[:60]!r}')
        return value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_vm_pu and self.max_vm_pu and self.min_vm_pu >= self.max_vm_pu:
            raise ValueError("min_vm_pu must be below max_vm_pu")
        return self


class TemporaryLimits(NamedTuple):
    """Of a net's lines and transformers, in their order."""

    rating: Floats
    duration_s: Floats  # infinite without a stated time

    @classmethod
    def of(cls, net: Net, security: Security) -> "TemporaryLimits":
        place = {name: k for k, name in enumerate(branch_names(net))}

        def column(key: str, name: str, default: float) -> Floats:
            values = np.concatenate([numbers(net[table], name, default) for table in RATED_BRANCHES])
            values[:] = getattr(security, key) or values
            for branch, own in security.element.items():
                if branch in place and getattr(own, key):
                    values[place[branch]] = getattr(own, key)
            return values

        return cls(column("rating", RATING, 1.0), column("duration_s", DURATION, np.inf))

    def allowed_ms(self, network: Network, vm_pu: Floats, loading_percent: Floats) -> int:
        """How long a state may last after a trip: not at all, unless it breaks only limits that have a stated time."""
        is_over = loading_percent > network.max_loading_percent + LOADING_TOLERANCE_PERCENT
        room = (np.maximum(self.rating, 1) - 1) * np.nan_to_num(network.max_loading_percent, posinf=0)
        if network.excess(vm_pu, loading_percent - room) > 1 or not np.isfinite(self.duration_s[is_over]).all():
            return 0
        return round(1000 * float(self.duration_s[is_over].min(initial=_LONGEST_S)))


def branch_names(net: Net) -> list[str]:
    return [f"{table}.{index}" for table in RATED_BRANCHES for index in net[table].index]
