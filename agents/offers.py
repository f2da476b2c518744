"""A region as the message that offers it."""

import numpy as np

from flexloop.agents.messages import Draw, Offer, Outline
from flexloop.arrays import Floats
from flexloop.grid.units import Capability
from flexloop.regions.region import Region
from flexloop.regions.slices import TerminalState

_TIME_RATIO = 1.1


def offer_of(dso: str, region: Region) -> Offer:
    return Offer(
        time_ms=0,
        sequence=0,
        dso=dso,
        baseline=_draw(region.baseline),
        halfspaces=[] if region.is_empty else np.column_stack(region.halfspaces).tolist(),
        slices=[Outline(vm_pu=one.vm_pu, boundary=one.boundary.tolist()) for one in region.slices],
        least_bad=_draw(region.least_bad),
        costs=region.costs.tolist(),
    )


def shifted(offer: Offer, offset: complex) -> Offer:
    """The region of a grid that draws `offset` more than its model does."""
    if not offset:
        return offer
    p, q = offset.real, offset.imag

    def moved(draw: Draw | None) -> Draw | None:
        return draw and Draw(p_mw=draw.p_mw + p, q_mvar=draw.q_mvar + q, vm_pu=draw.vm_pu)

    slices = [Outline(vm_pu=one.vm_pu, boundary=[(a + p, b + q) for a, b in one.boundary]) for one in offer.slices]
    rows = [(a_p, a_q, a_v, b + a_p * p + a_q * q) for a_p, a_q, a_v, b in offer.halfspaces]
    costs = [(c_p, c_q, c_v, c_0 - c_p * p - c_q * q) for c_p, c_q, c_v, c_0 in offer.costs]
    points = {"baseline": moved(offer.baseline), "least_bad": moved(offer.least_bad)}
    return offer.model_copy(update=points | {"slices": slices, "halfspaces": rows, "costs": costs})


def _draw(point: TerminalState | None) -> Draw | None:
    return Draw(**point._asdict()) if point else None


def ramps_of(capability: Capability, ramp_mw_per_s: Floats) -> list[tuple[float, float]]:
    """The units' ranges of P to each side, summed by the time that each takes, which is rounded up to leave few."""
    if not (seconds := (capability.high - capability.low).real / ramp_mw_per_s).any():
        return []
    with np.errstate(divide="ignore"):
        times, group = np.unique(_TIME_RATIO ** np.ceil(np.log(seconds) / np.log(_TIME_RATIO)), return_inverse=True)
    sides = (np.bincount(group, (capability.baseline - end).real).tolist() for end in (capability.low, capability.high))
    return [(mw, time_s) for side in sides for mw, time_s in zip(side, times.tolist(), strict=True) if mw]
