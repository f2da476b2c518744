"""What an sgen's shape does to a scheduled Q if its forecast is wrong: high P gives way, and at low P the Q narrows."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from flexloop.agents.messages import Spread
from flexloop.arrays import Complexes
from flexloop.dispatch.problem import Problem
from flexloop.grid.units import Capability, Units

_QUANTILES = ndtri((np.arange(32) + 0.5) / 32)


def taken_by_shape(units: Units, unit: int, wanted: Complexes) -> Complexes:
    """For samples of the P that the unit has and the Q that it holds: how far it ends from each."""
    same, far = np.full(len(wanted), unit), np.full(len(wanted), complex(np.inf, np.inf))
    cuts = units.max_q_per_p, units.max_s_mva, units.q_per_p, units.q_curve
    return Capability(wanted, -far, far, *(one[same] for one in cuts)).follow(wanted.real, wanted.imag) - wanted


def with_price_of_giving_way(problem: Problem, units: Units, spreads: Mapping[str, Spread]) -> Problem:
    """An sgen's Mvar also costs its share of the P that its full Q is expected to take."""
    resources = problem.resources
    price = resources.prices.q.copy()
    for k, name in enumerate(resources.names):
        unit, q_mvar = units.position.get(name), max(resources.high[k].imag, -resources.low[k].imag)
        if (spread := spreads.get(name)) and unit is not None and units.is_sgen[unit] and q_mvar:
            down, up = spread.room_mw
            p_mw = resources.baseline[k].real + np.clip(
                np.hypot(spread.common_mw, spread.own_mw) * _QUANTILES, -down, up
            )
            lost_mw = -taken_by_shape(units, unit, p_mw + 1j * q_mvar).real.mean()
            price[k] += max(resources.prices.fall[k], 0) * lost_mw / q_mvar
    return replace(problem, resources=replace(resources, prices=replace(resources.prices, q=price)))
