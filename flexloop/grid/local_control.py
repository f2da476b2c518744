"""Units that follow a curve of their own: Q(U), volt-watt and cos φ(P)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from flexloop.arrays import Bools, Complexes, Floats, Ints
from flexloop.grid.block_lu import compiled
from flexloop.grid.points import cells, stacked
from flexloop.grid.tables import Net
from flexloop.grid.units import Units, unit_ratings_mva, unit_tables

CURVES = "q_of_u", "p_of_u", "cos_phi_of_p"  # columns of the unit tables, in shares of the rating
Q_OF_U, P_OF_U, COS_PHI_OF_P = range(3)
_SLOPE_PU = 1e-5


class Followers(NamedTuple):
    """The units that are on their curves at one moment. Powers are injections.

    Each adds to its node what its curves give beyond the power that is `counted` for it already.
    """

    unit: Ints
    node: Ints
    available: Complexes
    counted: Complexes
    curves: Floats  # by unit, kind, point and coordinate, in MW and Mvar; NaN where there is none
    max_q_per_p: Floats
    max_s_mva: Floats

    def at(self, vm_pu: Floats) -> Complexes:
        """A row of their powers and one of their slopes, for the nodes' voltages."""
        found = np.empty((2, len(self.unit)), np.complex128)
        _evaluate(self, vm_pu[self.node], found)
        return found

    def around(self, voltage: Complexes) -> "Followers":
        """With their powers in this state counted."""
        return self._replace(counted=self.at(np.abs(voltage))[0])

    def without(self, unit: int) -> "Followers | None":
        return self.among(self.unit != unit)

    def among(self, kept: Bools) -> "Followers | None":
        return Followers._make(np.asarray(one)[kept] for one in self) if kept.any() else None

    def added_to(self, injection: Complexes, voltage: Complexes | Floats) -> Complexes:
        """What all units inject in this state."""
        injection = injection.copy()
        injection[self.unit] += self.at(np.abs(voltage))[0] - self.counted
        return injection


_NO_UNITS, _NO_POWERS = np.empty(0, np.int64), np.empty(0, np.complex128)
NOBODY = Followers(_NO_UNITS, _NO_UNITS, _NO_POWERS, _NO_POWERS, np.empty((0, 3, 1, 2)), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class LocalControl:
    """The units of a net that have a curve."""

    unit: Ints
    takes_orders: Bools
    curves: Floats
    max_q_per_p: Floats
    max_s_mva: Floats

    @classmethod
    def of(cls, net: Net) -> "LocalControl | None":
        tables = unit_tables(net).values()
        if not any(column in rows for rows in tables for column in CURVES):
            return None
        given = [cells(tables, column) for column in CURVES]
        curves = stacked([cell for own in zip(*given, strict=True) for cell in own], 2, 1)
        curves = curves.reshape(len(given[0]), len(CURVES), -1, 2) if given[0] else NOBODY.curves
        if not len(unit := np.flatnonzero(np.isfinite(curves).any(axis=(1, 2, 3)))):
            return None
        units, curves = Units.of(net), curves[unit]
        rating = unit_ratings_mva(net)[unit, None]
        curves[:, Q_OF_U, :, 1] *= rating * units.sign[unit, None]
        curves[:, P_OF_U, :, 1] *= rating
        curves[:, COS_PHI_OF_P, :, 0] *= rating
        return cls(unit, units.controllable[unit], curves, units.max_q_per_p[unit], units.max_s_mva[unit])

    @property
    def steepness(self) -> Floats:
        """Of each unit, in MVA per pu."""
        steps = np.abs(np.diff(self.curves[:, [Q_OF_U, P_OF_U]], axis=2))
        slopes = np.divide(steps[..., 1], steps[..., 0], out=np.zeros(steps.shape[:-1]), where=steps[..., 0] > 0)
        return np.asarray(slopes.max(axis=2, initial=0).sum(axis=1))

    def followers(self, unit_node: Ints, injection: Complexes, is_free: Bools | bool = False) -> Followers | None:
        """Those that take no orders, and those that have no setpoint. `is_free` may have a row for P and one for Q."""
        free = np.asarray(is_free)
        has_p, has_q = (
            np.broadcast_to(free[..., self.unit] if free.ndim else free, (2, len(self.unit))) | ~self.takes_orders
        )
        curves = np.where(np.transpose([has_q, has_p, has_q])[..., None, None], self.curves, np.nan)
        if not (own := (has_p | has_q) & (unit_node[self.unit] >= 0)).any():
            return None
        unit, shapes = self.unit[own], (self.max_q_per_p[own], self.max_s_mva[own])
        return Followers(
            unit, unit_node[unit], injection[unit], injection[unit], np.ascontiguousarray(curves[own]), *shapes
        )


@register_jitable(_nrt=False, error_model="numpy", forceinline=True)  # type: ignore[untyped-decorator]
def _value(curves: Floats, k: int, kind: int, x: float) -> float:
    y = curves[k, kind, 0, 1]
    for i in range(1, curves.shape[2]):
        left, right = curves[k, kind, i - 1, 0], curves[k, kind, i, 0]
        if x > left and right > left:
            y += (curves[k, kind, i, 1] - curves[k, kind, i - 1, 1]) * (min(x, right) - left) / (right - left)
    return float(y)


@register_jitable(_nrt=False, error_model="numpy")  # type: ignore[untyped-decorator]
def on_curve(own: Followers, k: int, vm_pu: float) -> complex:
    """Q narrows with P as the unit's shape has it. Within the apparent power Q goes first, as grid codes ask."""
    p, q, curves, radius = own.available[k].real, own.available[k].imag, own.curves, own.max_s_mva[k]
    if not math.isnan(curves[k, P_OF_U, 0, 0]):
        p = min(p, _value(curves, k, P_OF_U, vm_pu))
    if not math.isnan(curves[k, Q_OF_U, 0, 0]):
        reach = min(own.max_q_per_p[k] * max(abs(p), 1e-12), radius)
        q = min(max(_value(curves, k, Q_OF_U, vm_pu), -reach), reach)
        p = math.copysign(min(abs(p), math.sqrt(radius * radius - q * q)), p)
    elif not math.isnan(curves[k, COS_PHI_OF_P, 0, 0]):
        cos_phi = _value(curves, k, COS_PHI_OF_P, p)
        p = min(p, radius * cos_phi)
        q = -p * math.sqrt(max(1 - cos_phi * cos_phi, 0.0)) / cos_phi
    return complex(p, q)


@register_jitable(_nrt=False, error_model="numpy")  # type: ignore[untyped-decorator]
def slope_of(own: Followers, k: int, vm_pu: float) -> complex:
    return complex(on_curve(own, k, vm_pu + _SLOPE_PU) - on_curve(own, k, vm_pu - _SLOPE_PU)) * (0.5 / _SLOPE_PU)


@compiled
def _evaluate(own: Followers, vm_pu: Floats, found: Complexes) -> None:
    for k in range(len(vm_pu)):
        found[0, k], found[1, k] = on_curve(own, k, vm_pu[k]), slope_of(own, k, vm_pu[k])
