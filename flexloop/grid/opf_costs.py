"""pandapower's `poly_cost` and `pwl_cost` as convex curves, and the price of energy that they imply."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from flexloop.arrays import Bools, Floats, Ints
from flexloop.errors import InputError
from flexloop.grid.tables import Net, flags
from flexloop.grid.units import INJECTION_SIGN, Units

COST_TABLES = "poly_cost", "pwl_cost"
COSTED = (*INJECTION_SIGN, "gen", "ext_grid")
# What a MWh of redispatch costs at least, as a share of the price of energy, where a gain is not to count.
LEAST_SHARE = 0.01
LOSS_MARGIN = 0.1  # losses set the plants of an economic schedule apart by less than this share of that price
_POLYNOMIALS = ("cp1_eur_per_mw", "cp2_eur_per_mw2"), ("cq1_eur_per_mvar", "cq2_eur_per_mvar2")
_AT_KNOT_MW = 1e-6
P, Q = 0, 1
WAYS = np.array([[-1.0], [1.0]])  # a row for less, and a row for more


class _Curve(NamedTuple):
    linear: float
    square: float
    knots: Floats
    jumps: Floats


@dataclass(frozen=True)
class CostCurves:
    """An injection x costs `linear` x + `square` x² an hour. At each of the `knots`, the slope `jumps`.

    An element may have a curve for its P and one for its Q.
    """

    names: list[str]
    axis: Ints
    linear: Floats
    square: Floats
    knots: Floats  # a row for each curve
    jumps: Floats

    @classmethod
    def of(cls, net: Net, tables: tuple[str, ...] = COSTED) -> "CostCurves":
        """A curve that is not convex is taken as if it did not fall where it does."""
        found = {key: curve for table in tables for key, curve in _curves(net, table)}
        width = max((len(one.knots) for one in found.values()), default=0)
        knots, jumps = np.zeros((2, len(found), width))
        for k, one in enumerate(found.values()):
            knots[k, : len(one.knots)], jumps[k, : len(one.knots)] = one.knots, one.jumps
        linear, square = np.reshape([one[:2] for one in found.values()], (-1, 2)).T
        axis = np.array([axis for _, axis in found], np.int64)
        return cls([name for name, _ in found], axis, linear, square, knots, jumps)

    def __len__(self) -> int:
        return len(self.names)

    def take(self, which: Bools) -> "CostCurves":
        names = [name for name, kept in zip(self.names, which, strict=True) if kept]
        return CostCurves(
            names, self.axis[which], *(one[which] for one in (self.linear, self.square, self.knots, self.jumps))
        )

    def with_flat(self, names: list[str], price: float) -> "CostCurves":
        """With curves for the P of further elements, all at one price."""
        more = 0, len(names)
        knots, jumps = (np.pad(one, [more, (0, 0)]) for one in (self.knots, self.jumps))
        linear = np.pad(self.linear, more, constant_values=price)
        return CostCurves(
            [*self.names, *names], np.pad(self.axis, more), linear, np.pad(self.square, more), knots, jumps
        )

    def beyond(self, energy_price: float) -> "CostCurves":
        """Less what the energy is worth. What one plant gives up, another has to make up."""
        return replace(self, linear=self.linear - energy_price * (self.axis == P))

    def cost(self, x: Floats) -> Floats:
        """For a value of each, or for rows of such values."""
        kinks = (self.jumps * np.maximum(x[..., None] - self.knots, 0)).sum(axis=-1)
        return np.asarray((self.linear + self.square * x) * x + kinks)

    def slopes(self, x: Floats) -> Floats:
        """A row of those just below x, and a row of those just above."""
        passed = x[:, None] + np.reshape([-_AT_KNOT_MW, _AT_KNOT_MW], (2, 1, 1)) > self.knots
        return np.asarray(self.linear + 2 * self.square * x + (self.jumps * passed).sum(axis=-1))


def without_gain(price: Floats, scale: Floats | float) -> Floats:
    """The prices of moves, of which none may be a gain. The greater a gain was, the cheaper the move stays."""
    scale = np.where(scale, np.abs(scale), np.abs(price))
    least = np.divide(scale**2, scale + np.maximum(-price, 0), out=np.zeros(price.shape), where=scale > 0)
    return np.asarray(np.maximum(price, LEAST_SHARE * least))


def clearing_price(slopes: Floats, room_mw: Floats, otherwise: float | None) -> float | None:
    """The price at which trading between plants would gain least. Both arrays have a row for less and one for more.

    Where a range of prices does so, it is the one nearest to `otherwise`.
    """
    (below, above), (less_mw, more_mw) = slopes, room_mw
    prices = np.unique(np.append(below[less_mw > _AT_KNOT_MW], above[more_mw > _AT_KNOT_MW]))
    if not len(prices):
        return otherwise
    # Just under each price, and above the last: what would rather give more, beyond what would rather give less.
    more, less = (
        np.bincount(np.searchsorted(prices, price) + 1, mw * (mw > _AT_KNOT_MW), len(prices) + 2).cumsum()[:-1]
        for price, mw in ((above, more_mw), (below, less_mw))
    )
    surplus, edges = more - (less[-1] - less), np.concatenate([[-np.inf], prices, [np.inf]])
    low, high = edges[np.count_nonzero(surplus < -_AT_KNOT_MW)], edges[np.count_nonzero(surplus <= _AT_KNOT_MW)]
    return float(np.clip(prices[0] if otherwise is None else otherwise, low, high))


def energy_price(net: Net, tables: tuple[str, ...] = COSTED) -> float | None:
    """At the net's own powers: that of the plants which burn something and can be moved, or else the slack's.

    A slack that states no cost is taken to be dearer than any of those.
    """
    curves, units = CostCurves.of(net, tables), Units.of(net)
    curves = curves.take(curves.axis == P)
    slacks = {f"ext_grid.{index}" for index in net.ext_grid.index[flags(net.ext_grid, "in_service")]}
    slacks |= {f"gen.{index}" for index in net.gen.index[flags(net.gen, "slack") & flags(net.gen, "in_service")]}
    asked = curves.linear[np.isin(curves.names, list(slacks)) & (curves.linear > 0)]
    plants = np.array(units.names, str)[units.controllable & units.in_service & (units.sign > 0)]
    curves, own = curves.take(np.isin(curves.names, plants)), units.capability(units.power)
    baseline, low, high = (
        one.real[[units.position[k] for k in curves.names]] for one in (own.baseline, own.low, own.high)
    )
    slopes = curves.slopes(baseline)
    room_mw = np.array([baseline - low, high - baseline]) * (slopes > 0)
    if len(asked) or not room_mw[0].any():
        return clearing_price(slopes, room_mw, float(asked.max()) if len(asked) else None)
    return clearing_price(slopes, room_mw, (1 + LOSS_MARGIN) * float(slopes[0, room_mw[0] > 0].max()))


def costs_of(net: Net, costs: str, table: str) -> pd.DataFrame:
    """The rows of one of the `COST_TABLES` that belong to the elements of a table."""
    given = net.get(costs)
    if not isinstance(given, pd.DataFrame) or not {"et", "element"} <= set(given):
        return pd.DataFrame(columns=["et", "element"])
    return given[(given.et == table) & given.element.isin(net[table].index)]


def _curves(net: Net, table: str) -> Iterator[tuple[tuple[str, int], _Curve]]:
    """A polynomial for P counts also if it is 0, as that of a wind park."""
    if not any(len(net.get(costs, ())) for costs in COST_TABLES):
        return
    sign, none = INJECTION_SIGN.get(table, 1.0), np.empty(0)
    for row in costs_of(net, "poly_cost", table).drop_duplicates("element").to_dict("records"):
        for axis, columns in enumerate(_POLYNOMIALS):
            linear, square = np.nan_to_num(pd.to_numeric([row.get(name) for name in columns], errors="coerce"))
            if linear or square or axis == P:
                yield (f"{table}.{row['element']:.0f}", axis), _Curve(sign * linear, max(square, 0), none, none)
    for row in costs_of(net, "pwl_cost", table).to_dict("records"):
        start, _, slope = _pieces(table, row).T
        knots, slope = sign * start[1:][:: int(sign)], np.maximum.accumulate(sign * slope[:: int(sign)])
        key = f"{table}.{row['element']:.0f}", Q if row.get("power_type") == "q" else P
        yield key, _Curve(slope[0], 0.0, knots, np.diff(slope))


def _pieces(table: str, cost: dict[str, Any]) -> Any:
    try:
        pieces = np.array(cost.get("points"), np.float64)
    except (TypeError, ValueError):
        pieces = np.empty(0)
    if pieces.shape[1:] != (3,) or not pieces.size or not np.isfinite(pieces[:, 2]).all():
        raise InputError(f"pwl_cost of {table} {cost['element']}: its points must be rows of [from, to, cost].")
    return pieces[np.argsort(pieces[:, 0])]
