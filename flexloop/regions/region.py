"""The PQ(V) region that a DSO offers."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from flexloop.arrays import Floats
from flexloop.errors import InputError
from flexloop.regions import display
from flexloop.regions.convex import Polytope, as_complex
from flexloop.regions.envelope import NO_PLANES, cost_at
from flexloop.regions.slices import Slice, TerminalState

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Region:
    """What an MV grid can draw at its HV terminal within its DER, voltage and current limits.

    `Dso.region` makes one. A notebook shows it as a table.
    """

    slices: tuple[Slice, ...]
    """One for each voltage that was asked for."""
    halfspaces: tuple[Floats, Floats]
    """(a, b) with `a @ [p_mw, q_mvar, vm_pu] <= b`: the inner form, all of which can be delivered."""
    baseline: TerminalState | None
    """The draw with no curtailment, which may lie outside. None if it has no power flow solution."""
    least_bad: TerminalState | None = None
    """The point that breaks the grid's limits least. It is given only if the region is empty."""
    costs: Floats = field(default_factory=NO_PLANES.copy)
    """The rows (c_p, c_q, c_v, c_0) behind `cost`. There are none without prices, or without a region."""
    least_cost: float = 0.0
    """Below 0 where losses can be saved against the baseline."""

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draws the slices and the baseline in the PQ plane, with matplotlib. It needs the extra `plot`."""
        return display.plot(self.slices, self.baseline, self.least_bad, ax)

    def _repr_html_(self) -> str:
        return display.html(self.slices, self.baseline)

    def cost(self, p_mw: ArrayLike, q_mvar: ArrayLike, vm_pu: ArrayLike) -> Floats:
        """Per hour, at points of the region: the largest c_p P + c_q Q + c_v V + c_0 or 0, plus `least_cost`."""
        if not len(self.costs):
            raise InputError("This region has no cost function: it is empty, or its grid was given no prices.")
        return cost_at(self.costs, p_mw, q_mvar, vm_pu) + self.least_cost

    @property
    def is_empty(self) -> bool:
        """Whether the grid can keep its limits at none of the voltages."""
        return not any(len(one.boundary) for one in self.slices)

    @cached_property
    def hull(self) -> tuple[Floats, Floats]:
        """The slices' convex hull as half-spaces, as in the paper. It promises too much over a concave stretch."""
        filled = [one for one in self.slices if len(one.boundary)]
        if not filled:
            return nowhere()
        return Polytope.around([s.vm_pu for s in filled], [as_complex(s.boundary) for s in filled]).halfspaces()


def nowhere() -> tuple[Floats, Floats]:
    """Half-spaces that no point meets."""
    return np.zeros((1, 3)), np.array([-1.0])
