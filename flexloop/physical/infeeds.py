"""The terminals of a DSO with several infeeds, by the columns of the run's `dsos` table."""

from typing import Any

import numpy as np

from flexloop.agents.equivalents import as_one, reach
from flexloop.agents.messages import Offer, Setpoint
from flexloop.arrays import Complexes
from flexloop.physical.deliveries import asked_by


def at_infeeds(voltage: Complexes, draws: Complexes, baselines: Complexes) -> dict[str, Any]:
    """The powers are NaN without a steady state, and are then left out."""
    row: dict[str, Any] = {
        "infeed_vm_pu": np.abs(voltage).tolist(),
        "vm_pu": as_one(voltage, 0 * voltage).vm_pu or None,
    }
    for kind, power in (("", draws), ("baseline_", baselines)):
        if np.isfinite(power).all():
            for name, part in (("p_mw", power.real), ("q_mvar", power.imag)):
                row |= {kind + name: float(part.sum()), f"infeed_{kind}{name}": part.tolist()}
    return row


def offered_at_infeeds(row: dict[str, Any], offer: Offer | None, setpoint: Setpoint | None) -> dict[str, Any]:
    """How far the clusters reach from the baselines in a row of `at_infeeds`, and how much of them is asked for."""
    found: dict[str, Any] = {"has_region": bool(offer and offer.equivalent)}
    if setpoint and setpoint.clusters:
        found |= {"clusters_mw": (asked := asked_by(setpoint, 0j)).real, "clusters_mvar": asked.imag}
    if offer and offer.equivalent and "baseline_p_mw" in row:
        moves = reach(offer.equivalent)
        for name, part in (("p_mw", moves.real), ("q_mvar", moves.imag)):
            for end, way in (("min", np.minimum), ("max", np.maximum)):
                found[f"infeed_{end}_{name}"] = (row[f"infeed_baseline_{name}"] + way(part, 0).sum(axis=1)).tolist()
    return found
