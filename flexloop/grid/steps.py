"""Units that take only a few caps on their P, as with ripple control."""

from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.points import cells, stacked
from flexloop.grid.storages import with_p_limits
from flexloop.grid.tables import Net
from flexloop.grid.units import Capability, rated_mva

STEPS = "p_steps"  # column of the sgen table, in shares of `sn_mva`
AT_STEP_MW = 1e-4


@dataclass(frozen=True)
class PowerSteps:
    unit: Ints
    caps_mw: Floats  # a rising row for each

    @classmethod
    def of(cls, net: Net) -> "PowerSteps | None":
        shares = stacked(cells([net.sgen], STEPS), 1)[..., 0]
        unit = np.flatnonzero(np.isfinite(shares).any(axis=1))
        return cls(unit, shares[unit] * rated_mva(net.sgen)[unit, None]) if len(unit) else None

    def levels_mw(self, capability: Capability) -> Floats:
        """What each gives under each of its caps, and under none."""
        baseline = capability.baseline.real[self.unit, None]
        caps = np.column_stack([np.minimum(self.caps_mw, baseline), baseline])
        return np.asarray(np.maximum(caps, np.minimum(capability.low.real[self.unit, None], baseline)))

    def around(self, capability: Capability, injection: Complexes) -> Floats:
        """A row of the levels at or below these injections, and a row of those at or above."""
        levels, p_mw = self.levels_mw(capability), injection.real[self.unit, None]
        below = np.where(levels <= p_mw + AT_STEP_MW, levels, levels[:, :1]).max(axis=1)
        return np.array([below, np.where(levels >= p_mw - AT_STEP_MW, levels, levels[:, -1:]).min(axis=1)])

    def pinned(self, capability: Capability, p_mw: Floats) -> Capability:
        return with_p_limits(capability, self.unit, p_mw, p_mw)

    def taken(self, capability: Capability, told: Complexes) -> Complexes:
        """A unit that is told any other cap takes the next lower one."""
        below, above = self.around(capability, told)
        if (below == above).all():
            return told
        return self.pinned(capability, below).clip(told)

    def rounded(self, capability: Capability, wanted: Complexes, price: Floats, group: Ints) -> Floats:
        """The cheapest levels that swaps find. No group gives more in all than is wanted of it."""
        levels, p_mw = self.levels_mw(capability), self.around(capability, wanted)[0]
        price, group, spare_mw = price[self.unit], group[self.unit], wanted.real[self.unit] - p_mw
        for own in (np.flatnonzero(group == one) for one in np.unique(group[spare_mw > AT_STEP_MW])):
            p_mw[own] = _filled(levels[own], p_mw[own], price[own], spare_mw[own].sum())
        return np.asarray(p_mw)


def _filled(levels: Floats, p_mw: Floats, price: Floats, spare_mw: float) -> Floats:
    """Raises one unit by a step, and may lower another to make room, for as long as that saves anything."""
    while True:
        more = np.where(levels > p_mw[:, None], levels, np.inf).min(axis=1) - p_mw
        less = np.append(p_mw - np.where(levels < p_mw[:, None], levels, -np.inf).max(axis=1), 0)
        rising = np.flatnonzero(np.isfinite(more))
        saving = (price * more)[rising, None] - np.append(price, 0) * less
        saving[more[rising, None] - less > spare_mw + AT_STEP_MW] = 0
        saving[np.arange(len(rising)), rising] = 0
        if saving.max(initial=0) <= AT_STEP_MW * price.min():
            return p_mw
        row, other = np.unravel_index(saving.argmax(), saving.shape)
        p_mw[rising[row]] += more[rising[row]]
        p_mw[other : other + 1] -= less[other]
        spare_mw -= more[rising[row]] - less[other]
