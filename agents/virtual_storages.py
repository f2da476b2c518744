"""Intertemporal units as the batteries of an outlook, and a battery's move shared out among its units."""

import numpy as np
from scipy.optimize import brentq

from flexloop.agents.messages import Battery
from flexloop.arrays import Floats, Ints
from flexloop.grid.intertemporal import BaselineTrajectory, IntertemporalUnits
from flexloop.grid.prices import UnitPrices


def battery(
    name: str, members: Ints, intertemporal: IntertemporalUnits, trajectory: BaselineTrajectory, prices: UnitPrices
) -> Battery:
    """`members` are positions among the intertemporal units. All or none hold energy, or have a ramp limit."""

    def total(values: Floats) -> list[float]:
        return list(values[:, members].sum(axis=1).tolist())

    storages, own = intertemporal.storages, prices.take(intertemporal.unit[members])
    weight = (trajectory.less_mw + trajectory.more_mw)[:, members].max(axis=0) + 1e-9
    weight /= weight.sum()
    made = Battery(
        name=name,
        less_mw=total(trajectory.less_mw),
        more_mw=total(trajectory.more_mw),
        less_per_mwh=weight @ own.rise,
        more_per_mwh=weight @ own.fall,
    )
    fields: dict[str, object] = {}
    if members[0] < len(storages.unit):
        fields |= {key: total(getattr(trajectory, key)) for key in ("charging_mw", "spare_mwh", "room_mwh")}
        fields["owed_mwh"] = float(trajectory.owed_mwh[members].sum())
        fields["efficiency"] = min(float(weight @ storages.efficiency[members]), 1.0)
        fields["self_discharge_per_h"] = float(weight @ storages.self_discharge_per_h[members])
    if np.isfinite(intertemporal.ramp_mw[members[0]]):
        fields["ramp_mw"] = list(zip(total(trajectory.fall_mw), total(trajectory.rise_mw), strict=True))
    return made.model_copy(update=fields)


def share(move_mw: float, reach_mw: Floats, left_mwh: Floats, hours: float) -> Floats:
    """Each unit's part of a move, all as sizes. Those that could keep up their full power longest go first.

    So all run out together, and the battery has its full power for as long as its units can.
    """
    if move_mw >= reach_mw.sum():
        return reach_mw
    lasts = np.divide(left_mwh, reach_mw * hours, out=np.zeros(len(reach_mw)), where=reach_mw > 0)

    def parts(level: float) -> Floats:
        return np.asarray(reach_mw * np.clip(lasts - level, 0, 1))

    return parts(brentq(lambda level: parts(level).sum() - move_mw, lasts.min() - 2, lasts.max()))
