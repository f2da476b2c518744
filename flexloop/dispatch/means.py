"""What can be done after an outage, and how far it gets in a given time."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.dispatch.highs import Model
from flexloop.dispatch.resources import Resources, reach_mw


class Reach(NamedTuple):
    """For each resource's P and Q in turn. It can go `fixed` far, and a `share` of the way to its bound."""

    low: Floats
    high: Floats
    fixed: Floats
    share: Floats
    has_controls: bool

    def around(self, injection: Complexes) -> tuple[Complexes, Complexes]:
        start = injection.view(np.float64)
        low, high = np.minimum(self.low, start), np.maximum(self.high, start)
        least = np.maximum(start - self.fixed - self.share * (start - low), low)
        most = np.minimum(start + self.fixed + self.share * (high - start), high)
        return least.view(np.complex128), most.view(np.complex128)


@dataclass(frozen=True)
class Means:
    """A cure is not bound by a plan's narrower ranges. `delay_s` is from the outage until a resource has followed, but
    for its ramp. The rest is what the plans for one problem have learnt, by case."""

    low: Complexes
    high: Complexes
    delay_s: Floats
    controls_delay_s: float
    model: Model
    moves: dict[int, tuple[Complexes, Floats]] = field(default_factory=dict)
    binding: list[int] = field(default_factory=list)

    def reach(self, resources: Resources, seconds: float) -> Reach:
        """A DSO's units that are at their bounds add nothing to its ramp, so its reach is its slower side's share."""
        low, high, left_s = self.low.copy(), self.high.copy(), seconds - self.delay_s
        for k, bid in resources.bids.items():
            low[k], high[k] = bid.low, bid.high
        fixed, share = np.zeros((len(low), 2)), np.outer(left_s >= 0, [1.0, 1.0])
        of_dsos = {*resources.bids, *(k for own in resources.clusters.values() for k in own.tolist())}
        for k, ramps in resources.ramps.items():
            if not 0 <= left_s[k] < np.inf:
                continue
            if k in of_dsos:
                in_time, whole = reach_mw(ramps, left_s[k]), reach_mw(ramps, np.inf)
                share[k, 0] = (in_time[whole > 0] / whole[whole > 0]).min(initial=1)
            elif (fixed_mw := ramps[0][0] * left_s[k] / ramps[0][1]) < (high[k] - low[k]).real:
                fixed[k, 0], share[k, 0] = fixed_mw, 0
        least = np.minimum(low.view(np.float64), resources.low.view(np.float64))
        most = np.maximum(high.view(np.float64), resources.high.view(np.float64))
        return Reach(least, most, fixed.ravel(), share.ravel(), seconds >= self.controls_delay_s)
