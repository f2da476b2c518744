"""The gens and ext_grids of a network: what each gives in a state, and the bounds that it has to keep."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.limits import POWER_TOLERANCE_MVA, POWER_TOLERANCE_SHARE
from flexloop.grid.points import cells, interpolated, stacked
from flexloop.grid.tables import Net, flags, numbers
from flexloop.grid.units import BOUNDS, GEN_IS_CONTROLLED, GEN_IS_UNIT, INJECTION_SIGN, Q_CURVE, is_off

_LEAST_RANGE_MVAR = 1e-9


@dataclass(frozen=True)
class Machines:
    """Those with supply. Each gives what it is ordered to, and its `share` of what its node makes up.

    Arrays of two columns have one for P and one for Q.
    """

    names: list[str]
    node: Ints
    unit: Ints  # positions among the net's units; -1 where the order never changes
    fixed: Floats  # two columns: what it gives besides its unit's P and its share
    share: Floats
    low: Floats
    high: Floats
    q_curve: Floats  # as in `Capability`; it takes the place of the Q bounds

    @classmethod
    def of(cls, net: Net, nodes: Mapping[str, Ints], *, is_distributed: bool, enforces_q: bool) -> "Machines":
        """`nodes` has those of the rows of both tables, or -1."""
        gen, grid = net.gen, net.ext_grid
        node = np.append(nodes["gen"], nodes["ext_grid"])
        live, is_gen = node >= 0, np.arange(len(node)) < len(gen)

        def column(name: str, default: float) -> Floats:
            return np.append(numbers(gen, name, default), numbers(grid, name, default))[live]

        is_unit = np.pad(flags(gen, GEN_IS_UNIT), (0, len(grid)))
        first_unit = sum(len(net[table]) for table in INJECTION_SIGN)
        unit = np.where(is_unit, first_unit + is_unit.cumsum() - 1, -1)[live]
        node, is_gen = node[live], is_gen[live]
        low = np.column_stack([column(name, -np.inf) for name in BOUNDS[::2]])
        high = np.column_stack([column(name, np.inf) for name in BOUNDS[1::2]])
        weight = column("slack_weight", 0.0) if is_distributed else np.maximum(column("slack", 0.0), ~is_gen)
        q_curve = stacked(cells([gen, grid], Q_CURVE), 3)[live]
        if (has_curve := np.isfinite(q_curve).any(axis=(1, 2))).any():
            low[has_curve, 1], high[has_curve, 1] = (
                q_curve[has_curve, :, 1].min(axis=1),
                q_curve[has_curve, :, 2].max(axis=1),
            )
        q_mvar, q_share = _q_by_range(node, low[:, 1], high[:, 1])
        if enforces_q:  # such a gen lets go of its voltage, and needs nobody's help
            lets_go = is_gen & (column("slack", 0.0) + column(GEN_IS_CONTROLLED, 0.0) == 0)
            low[lets_go, 1], high[lets_go, 1], q_curve[lets_go] = -np.inf, np.inf, np.nan
        p_mw = column("p_mw", 0.0) * column("scaling", 1.0) * (is_gen & (unit < 0))
        names = pd.Index([*(f"gen.{k}" for k in gen.index), *(f"ext_grid.{k}" for k in grid.index)])[live].tolist()
        fixed, share = np.column_stack([p_mw, q_mvar]), np.column_stack([_shares(node, weight), q_share])
        return cls(names, node, unit, fixed, share, low, high, q_curve)

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: k for k, name in enumerate(self.names)}

    @cached_property
    def is_bounded(self) -> Bools:
        return np.asarray(np.isfinite(self.low) | np.isfinite(self.high))

    @cached_property
    def tolerance(self) -> Floats:
        size = np.nan_to_num(np.abs([self.low, self.high]), posinf=0).max(axis=0)
        return np.asarray(np.maximum(POWER_TOLERANCE_SHARE * size, POWER_TOLERANCE_MVA))

    def ordered(self, injection: Complexes) -> Floats:
        """For that of all units."""
        ordered, is_unit = self.fixed.copy(), self.unit >= 0
        ordered[is_unit, 0] = injection.real[self.unit[is_unit]]
        return ordered

    def power(self, ordered: Floats, made_up: Complexes) -> Floats:
        return np.asarray(ordered + self.share * made_up[self.node].view(np.float64).reshape(-1, 2))

    def bounds(self, ordered: Floats, power: Floats) -> tuple[Floats, Floats]:
        """A gen that is off has no least P. A curve gives the bounds of Q at the present P."""
        floor, ceiling, off = self.low.copy(), self.high.copy(), is_off(ordered[:, 0]) & (self.share[:, 0] == 0)
        floor[off, 0] = np.minimum(floor[off, 0], 0)
        if self.q_curve.size:
            least, most = interpolated(self.q_curve, power[:, 0]).T
            floor[:, 1], ceiling[:, 1] = np.fmax(floor[:, 1], least), np.fmin(ceiling[:, 1], most)
        return floor, ceiling

    def excess(self, ordered: Floats, power: Floats) -> Floats:
        """Over the bounds, in tolerances."""
        floor, ceiling = self.bounds(ordered, power)
        return np.asarray(np.maximum(floor - power, power - ceiling) / self.tolerance)


def _shares(node: Ints, weight: Floats) -> Floats:
    total = np.bincount(node, weight)[node]
    return np.asarray(np.divide(weight, total, out=np.zeros(len(node)), where=total != 0))


def _q_by_range(node: Ints, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """As in pandapower, the machines of one node reach their bounds together. Those without any take it all."""
    is_open = np.isinf(high - low)
    has_open = np.bincount(node, is_open)[node] > 0
    share = _shares(node, np.where(has_open, is_open, np.nan_to_num(high - low) + _LEAST_RANGE_MVAR))
    start = np.where(has_open, np.clip(0, low, high) * ~is_open, low)
    return start - share * np.bincount(node, start)[node], share
