"""A DSO's offer in the form in which the controller uses it. Powers are draws."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from flexloop.agents.messages import Offer
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.tso.losses import BEARABLE_MVA, curtailment_plane
from flexloop.arrays import Bools, Complexes, Floats
from flexloop.regions.convex import THICKNESS_MVA, Polytope, area, as_complex
from flexloop.regions.envelope import NO_PLANES
from flexloop.regions.mv_solver import MAX_MW_PER_MVAR
from flexloop.regions.segments import cells, trapezoids

_UNBOUNDED_MVA = 1e4
_ON_EDGE_MVA = 1e-3
_ROUGH = 0.01  # of the P range
_LEVEL = 1e-3  # of a usual slope
_WALL = (1 + MAX_MW_PER_MVAR**2) ** -0.5  # a_p of a half-space that limits P more than Q
_FILLED = 0.75  # of its hull; a crescent that fills less is hardly wider than it is bent


@dataclass(frozen=True)
class Flexibility:
    baseline: complex
    low: complex  # corners of a box around the region
    high: complex
    halfspaces: Floats  # rows (a_p, a_q, a_v, b) of the convex form
    pieces: list[Floats] = field(default_factory=list)  # for the MILPs, which use them in place of the halfspaces
    cuts: Floats = field(default_factory=lambda: np.empty((0, 4)))  # rows learnt from failed deliveries
    costs: Floats = field(default_factory=NO_PLANES.copy)  # the planes of its cost function, if it has one
    curtailed: Floats = field(default_factory=NO_PLANES.copy)  # or else perhaps one plane for the MW that it curtails
    vm_pu: float = 1.0  # of the baseline

    @classmethod
    def of(cls, offer: Offer, settings: ControllerSettings, vm_pu: float) -> "Flexibility | None":
        """None if the offer holds no region. `vm_pu` is the voltage measured at the DSO's bus."""
        if not offer.halfspaces:
            return None
        halfspaces, pieces = flat(offer.halfspaces).reshape(-1, 4), []
        low, high = complex(-_UNBOUNDED_MVA, -_UNBOUNDED_MVA), complex(_UNBOUNDED_MVA, _UNBOUNDED_MVA)
        if points := [point for one in offer.slices for point in one.boundary]:
            (p, q), rim = zip(*points, strict=True), THICKNESS_MVA * (1 + 1j)
            low, high = complex(min(p), min(q)) - rim, complex(max(p), max(q)) + rim
            if settings.method == "milp-2d":
                pieces = trapezoids(_outlines(offer), settings.segments, vm_pu)
            elif settings.method == "milp-3d":
                pieces = cells(_outlines(offer), settings.segments)
            elif settings.convex == "hull" or _is_sliver(offer):
                slices = _outlines(offer)
                halfspaces = np.column_stack(Polytope.around(list(slices), list(slices.values())).halfspaces())
        baseline = complex(offer.baseline.p_mw, offer.baseline.q_mvar) if offer.baseline else low.real + 0j
        costs, vm_pu = flat(offer.costs).reshape(-1, 4), offer.baseline.vm_pu if offer.baseline else vm_pu
        # That plane would double the time of a MILP.
        curtailed = NO_PLANES if len(costs) or pieces else curtailment_plane(offer, halfspaces)
        return cls(baseline, low, high, halfspaces, pieces, costs=costs, curtailed=curtailed, vm_pu=vm_pu)

    @property
    def constraints(self) -> Floats:
        if self.pieces:
            return self.cuts
        return np.concatenate([self.halfspaces, self.cuts]) if len(self.cuts) else self.halfspaces

    def room(self, draw: complex, vm_pu: float) -> Floats:
        """How far inside each half-space a point is."""
        return np.asarray(self.halfspaces[:, 3] - self.halfspaces[:, :3] @ [draw.real, draw.imag, vm_pu])

    def bears_baseline(self, vm_pu: float) -> bool:
        on_power = self.halfspaces[:, :2].any(axis=1)
        return bool(self.room(self.baseline, vm_pu)[on_power].min(initial=0) > -BEARABLE_MVA)

    @property
    def _export_edge(self) -> Bools:
        """The half-spaces that limit the export, and give up little P for Q."""
        return np.asarray(np.abs(self.halfspaces[:, 1]) < -self.halfspaces[:, 0] * MAX_MW_PER_MVAR)

    def exports_all(self, vm_pu: float) -> bool:
        """Whether the baseline lies on that edge: the DSO need not curtail, and cannot export more."""
        return bool(abs(self.room(self.baseline, vm_pu)[self._export_edge].min(initial=np.inf)) < BEARABLE_MVA)

    def with_edge_moved_out(self) -> Floats:
        """The half-spaces, with that edge as far out as the true region's may be."""
        return self.halfspaces + np.outer(self._export_edge, [0, 0, 0, BEARABLE_MVA])

    def is_near_baseline(self, draw: complex) -> bool:
        """In P, by no more than that edge may lie inside the truth."""
        return abs(draw.real - self.baseline.real) < BEARABLE_MVA + _ROUGH * (self.high - self.low).real * bool(
            self.pieces
        )

    def is_uncurtailed(self, draw: complex, vm_pu: float) -> bool:
        """Whether the point exports all that the region allows at its Q, and gives up little P for that Q.

        With a cost function: whether it is where the DSO would go by itself, if it were asked for that Q alone.
        """
        if abs(draw.real - self.baseline.real) < _ON_EDGE_MVA:
            return True
        # Trapezoids follow the edge of greatest export only roughly.
        near = _ON_EDGE_MVA + _ROUGH * (self.high - self.low).real * bool(self.pieces)
        if len(self.costs):
            return self._is_cheapest(draw, vm_pu, near)
        if len(self.curtailed) and self.curtailed[0] @ (draw.real, draw.imag, vm_pu, 1) < _ON_EDGE_MVA:
            return True
        beyond = self.halfspaces[self.halfspaces @ (draw.real - near, draw.imag, vm_pu, -1) > 0]
        return any(abs(a_q) < -a_p * MAX_MW_PER_MVAR for a_p, a_q, _, _ in beyond.tolist())

    def _is_cheapest(self, draw: complex, vm_pu: float, near: float) -> bool:
        """Whether no other P of the region would cost less at this Q, and a Mvar costs less than a usual MW does."""
        points = np.array([(draw.real + step, draw.imag, vm_pu, 1) for step in (0, -near, near)])
        by_plane, (a_p, _, _, b) = points @ self.costs.T, self.halfspaces.T
        cost, usual = by_plane.max(axis=1, initial=0), np.median(np.abs(self.costs[:, 0]))
        rooms = b - points[:, :3] @ self.halfspaces[:, :3].T
        walled = ((rooms[1:] < 0) & (np.outer([-1, 1], a_p) > _WALL)).any(axis=1)
        cheaper = cost[1:] < cost[0] - _LEVEL * usual * near
        dear_q = cost[0] > 0 and abs(self.costs[by_plane[0].argmax(), 1]) > MAX_MW_PER_MVAR * usual
        return not (dear_q or (cheaper & ~walled).any())

    def without(self, asked: complex, delivered: complex) -> "Flexibility":
        """The region less what lies beyond a point at which the DSO fell short."""
        normal = (asked - delivered) / abs(asked - delivered)
        cut = [normal.real, normal.imag, 0.0, (delivered / normal).real]
        return replace(self, cuts=np.vstack([self.cuts, cut]))


def _outlines(offer: Offer) -> dict[float, Complexes]:
    return {one.vm_pu: as_complex(one.boundary) for one in offer.slices if one.boundary}


def _is_sliver(offer: Offer) -> bool:
    """Whether the region is a thin crescent along P, as that of a DSO which can curtail but has no Q to give.

    Its inner form is only a short chord, and to reach that the LP would curtail for no reason. Its hull is wrong by
    no more than the bend, which the reactive losses make, and in Q alone.
    """
    if len(boundary := offer.slices[len(offer.slices) // 2].boundary) < 3:
        return False
    p_mw, q_mvar = zip(*boundary, strict=True)
    if max(p_mw) - min(p_mw) < 2 * (max(q_mvar) - min(q_mvar)):
        return False
    try:
        return bool(area(as_complex(boundary)) < _FILLED * ConvexHull(np.array(boundary)).volume)
    except QhullError:  # a straight line
        return False


def flat(rows: Iterable[Iterable[float]]) -> Floats:
    """Twice as fast as np.array, which has to find the shape first."""
    return np.fromiter(chain.from_iterable(rows), np.float64)
