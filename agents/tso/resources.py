"""What the TSO can move, and at what price: the DSOs' offers and the HV plants, as the dispatch takes them."""

from collections.abc import Iterable, Mapping

import numpy as np

from flexloop.agents.prices import Prices
from flexloop.agents.tso.flexibility import Flexibility
from flexloop.arrays import Floats, Ints
from flexloop.dispatch.problem import CostFunction, Resources, steepness
from flexloop.grid.tables import Net
from flexloop.grid.units import Capability, Units

_CIRCLE_SIDES = 48  # of the polygon inside an apparent-power circle; it gives away 0.2 % at most
# Where a cost function is level, so much of the DSO's price for Q keeps its P and Q near the baseline.
_TIE_BREAK = 0.01
_STEEPEST = 1e5  # times the highest known price; against a steeper plane, all other prices would round to nothing
AS_INJECTION = np.array([-1.0, -1.0, 1.0, 1.0])


class PriceList:
    def __init__(self, net: Net, units: Units, dsos: Iterable[str], prices: Prices) -> None:
        self.units, self._gen_costs = prices.of_hv_units(net, units)
        self.dsos = {name: prices.of_dso(name) for name in dsos}
        known = prices.p_per_mwh, *self.units.rise, *self.units.fall, *(one.real for one in self.dsos.values())
        self._steepest = _STEEPEST * float(max(known))

    def resources(self, dsos: Mapping[str, Flexibility], plants: Ints, of_all: Capability, node: Ints) -> Resources:
        """The DSOs, and then the plants, which are positions among all units. `node` has each one's."""
        offers, capability, own = list(dsos.values()), of_all.take(plants), self.units.take(plants)
        flat = np.array([self.dsos[name] for name in dsos], np.complex128)
        costs = {k: cost for k, name in enumerate(dsos) if (cost := self._cost_function(name, offers[k]))}
        halfspaces = {k: one.constraints * AS_INJECTION for k, one in enumerate(offers)}
        for k in np.flatnonzero(np.isfinite(capability.max_q_per_p) | np.isfinite(capability.max_s_mva)).tolist():
            halfspaces[len(offers) + k] = _capability_halfspaces(capability, k)
        return Resources(
            node=node,
            baseline=np.append([-one.baseline for one in offers], capability.baseline),
            low=np.append([-one.high for one in offers], capability.low),
            high=np.append([-one.low for one in offers], capability.high),
            price=np.append(flat, own.rise + 1j * own.q),
            halfspaces=halfspaces,
            pieces={k: [_as_injection(piece) for piece in one.pieces] for k, one in enumerate(offers) if one.pieces},
            redispatch=self._gen_costs.at(of_all).among(plants, len(offers)) if self._gen_costs else None,
            fall_price=np.append(flat.real, own.fall),
            costs=costs,
        )

    def _cost_function(self, dso: str, offer: Flexibility) -> CostFunction | None:
        flat = self.dsos[dso]
        tie_break = _TIE_BREAK * flat.imag
        if len(offer.costs):
            planes = offer.costs / np.maximum(steepness(offer.costs) / self._steepest, 1)[:, None]
            return CostFunction(planes * AS_INJECTION, offer.vm_pu, complex(tie_break, tie_break))
        if len(offer.curtailed):
            return CostFunction(offer.curtailed * AS_INJECTION * flat.real, offer.vm_pu, complex(tie_break, flat.imag))
        return None


def _as_injection(corners: Floats) -> Floats:
    return np.column_stack([-corners[:, :2], corners[:, 2:]])


def _capability_halfspaces(capability: Capability, k: int) -> Floats:
    """A plant's power-factor triangle and apparent-power circle."""
    halfspaces = []
    if np.isfinite(slope := capability.max_q_per_p[k]):
        slope *= 1 if capability.low[k].real + capability.high[k].real >= 0 else -1
        halfspaces += [(-slope, 1, 0, 0), (-slope, -1, 0, 0)]
    if np.isfinite(radius := capability.max_s_mva[k]):
        half = np.pi / _CIRCLE_SIDES
        halfspaces += [
            (np.cos(a), np.sin(a), 0, radius * np.cos(half)) for a in half * np.arange(1, 2 * _CIRCLE_SIDES, 2)
        ]
    return np.array(halfspaces, np.float64)
