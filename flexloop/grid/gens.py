"""The redispatch of gens: which take part, and what their cost curves make a move cost."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Floats, Ints
from flexloop.grid.opf_costs import LEAST_SHARE, marginal_costs
from flexloop.grid.tables import Net, flags, numbers
from flexloop.grid.units import GEN_IS_CONTROLLED, GEN_IS_UNIT, Capability, Units

_LINEAR, _SQUARE = "cp1_eur_per_mw", "cp2_eur_per_mw2"
_INSIDE_MW = 1e-3


def mark_controlled_gens(net: Net) -> None:
    """Makes units of the gens that the TSO may move. Costs go into their rows, which the split keeps."""
    gen = net.gen
    if GEN_IS_CONTROLLED in gen or not len(gen):
        return
    gen[GEN_IS_CONTROLLED] = flags(gen, "controllable", default=True) & flags(gen, "in_service") & ~flags(gen, "slack")
    gen[GEN_IS_UNIT] = flags(gen, GEN_IS_UNIT) | gen[GEN_IS_CONTROLLED]
    for table in ("gen", "ext_grid"):
        costs = marginal_costs(net, table)
        net[table][_LINEAR], net[table][_SQUARE] = (costs.below + costs.above) / 2, np.maximum(costs.square, 0)


@dataclass(frozen=True)
class Redispatch:
    """A move by Δ MW costs `rise` Δ or `fall` |Δ| an hour, plus `bend` Δ². The moves' sum costs `slack_bend` (Σ Δ)²."""

    member: Ints  # positions among the powers that `cost` gets
    rise: Floats
    fall: Floats
    bend: Floats
    slack_bend: float

    def each(self, change_mw: Floats) -> Floats:
        """The members' own part."""
        move = change_mw[self.member]
        return np.asarray(np.where(move > 0, self.rise, -self.fall) * move + self.bend * move**2)

    def cost(self, change_mw: Floats) -> float:
        return float(self.each(change_mw).sum() + self.slack_bend * change_mw[self.member].sum() ** 2)

    def among(self, units: Ints, first: int = 0) -> "Redispatch":
        """For powers in which these units, in rising order, begin at `first`."""
        kept = np.isin(self.member, units)
        member = first + np.searchsorted(units, self.member[kept])
        return Redispatch(member, self.rise[kept], self.fall[kept], self.bend[kept], self.slack_bend)


@dataclass(frozen=True)
class GenCosts:
    """Of the controlled gens that have a cost curve and no price of their own."""

    unit: Ints
    linear: Floats
    square: Floats
    slack_square: float

    @classmethod
    def of(cls, net: Net, units: Units, priced: Collection[str]) -> "GenCosts | None":
        linear, square = numbers(net.gen, _LINEAR), numbers(net.gen, _SQUARE)
        names = [f"gen.{index}" for index in net.gen.index]
        costed = flags(net.gen, GEN_IS_CONTROLLED) & ((np.abs(linear) > 0) | (square > 0))
        if not (rows := [k for k in np.flatnonzero(costed) if names[k] not in priced]):
            return None
        slacks = (net.ext_grid, net.gen[flags(net.gen, "slack")])
        bends = np.concatenate([numbers(one, _SQUARE, 0.0)[flags(one, "in_service")] for one in slacks])
        shared = 1 / (1 / bends).sum() if bends.all() else 0.0
        unit = np.array([units.position[names[k]] for k in rows], np.int64)
        return cls(unit, np.nan_to_num(linear[rows]), square[rows], float(shared))

    def at(self, capability: Capability) -> Redispatch:
        """What one gen gives up another makes up, so a move costs what its own cost lies beyond the market price.

        That price is the median marginal cost of the gens that are scheduled between their bounds.
        """
        p_mw, low, high = (one.real[self.unit] for one in (capability.baseline, capability.low, capability.high))
        marginal, inside = self.linear + 2 * self.square * p_mw, (p_mw > low + _INSIDE_MW) & (p_mw < high - _INSIDE_MW)
        market = np.median(marginal[inside] if inside.any() else marginal)
        least = LEAST_SHARE * (abs(market) or 1.0)
        rise, fall = np.maximum(marginal - market, least), np.maximum(market - marginal, least)
        return Redispatch(self.unit, rise, fall, self.square, self.slack_square)
