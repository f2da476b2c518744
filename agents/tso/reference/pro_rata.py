"""Today's practice: those who feed an overload give up equal shares, and Q follows a Q(V) curve."""

import numpy as np

from flexloop.agents.tso.reference.loop import ReferenceController
from flexloop.agents.tso.reference.resources import Resource, clipped
from flexloop.agents.tso.reference.sensitivities import Array, Limits

DEAD_BAND = 0.6  # of a bus's voltage band. Beyond it Q rises linearly, to all that there is at the limit.
_LOSSES = 0.03  # MW per Mvar. A DSO's Q moves its P by so much without any curtailment.
_ROUNDS, _ITERATIONS = 4, 500
_SETTLED = 0.01  # tolerances, and Mvar


class ProRata(ReferenceController):
    """Each plan begins at the baselines, so curtailment is released when the need ends."""

    ANGLES = (0, 180)  # the flow at the baselines may be the other way round
    FEEDS = 0.2  # of the largest effect of a MW on a limit: whoever has less does not feed it

    def plan(self, resources: list[Resource], limits: Limits) -> Array:
        present = np.array([one.present for one in resources])
        p_mw, q_mvar = present.real, present.imag
        for _ in range(_ROUNDS):  # curtailment changes the voltages, and Q the currents
            q_mvar = self._on_curve(resources, limits, p_mw, q_mvar)
            p_mw = _equal_shares(resources, limits, q_mvar, self.FEEDS)
        return np.asarray(p_mw + 1j * q_mvar)

    def _on_curve(self, resources: list[Resource], limits: Limits, p_mw: Array, q_mvar: Array) -> Array:
        """Where the curves meet the grid's answer. Set from the measured voltages alone, they would hunt."""
        present, baseline = np.array([(one.present, one.baseline) for one in resources]).T
        band = self.net.bus.loc[[one.bus for one in resources], ["min_vm_pu", "max_vm_pu"]].to_numpy(float)
        middle, half = band.mean(axis=1), np.ptp(band, axis=1) / 2 + 1e-9
        low, high = np.array([_q_range(one, p) for one, p in zip(resources, p_mw, strict=True)]).T
        rest = np.clip(baseline.imag, low, high)
        slope = np.maximum(high - rest, rest - low) / (half * (1 - DEAD_BAND))
        damping = 1 / (1 + slope * np.abs(limits.vm_gradient.imag).sum(axis=1))
        for _ in range(_ITERATIONS):
            vm_pu = limits.vm_pu + (limits.vm_gradient.conj() @ (p_mw + 1j * q_mvar - present)).real
            share = np.clip((np.abs(vm_pu - middle) / half - DEAD_BAND) / (1 - DEAD_BAND), 0, 1)
            wanted = rest + share * (np.where(vm_pu > middle, low, high) - rest)
            if np.abs(wanted - q_mvar).max() < _SETTLED:
                break
            q_mvar = q_mvar + damping * (wanted - q_mvar)
        return np.where(share > 0, q_mvar, rest)


def _q_range(resource: Resource, p_mw: float) -> tuple[float, float]:
    """The Q that there is without giving up more P."""
    corners, q_mvar = resource.corners, resource.baseline.imag
    given_up = p_mw - corners.real - _LOSSES * np.abs(corners.imag - q_mvar)
    reach = [point.imag for point in clipped(corners.tolist(), given_up.tolist())]
    return (min(reach), max(reach)) if reach else (q_mvar, q_mvar)


def _equal_shares(resources: list[Resource], limits: Limits, q_mvar: Array, feeds: float) -> Array:
    """For the worst limit, finds the least share that clears it; then for the next. The largest share counts."""
    present, baseline = np.array([(one.present, one.baseline.real) for one in resources]).T
    rise = np.array([max(one.corners.real.max() - one.baseline.real, 0) for one in resources])
    fall = np.array([min(one.corners.real.min() - one.baseline.real, 0) for one in resources])
    start, moves = limits.after(baseline + 1j * q_mvar - present), np.zeros(len(resources))
    tried = np.zeros(len(start), bool)
    while (excess := np.where(tried, 0, start + limits.gradient.real @ moves)).max(initial=0) > _SETTLED:
        tried[worst := excess.argmax()] = True
        effect = limits.gradient[worst].real
        # Generation before the limit is curtailed, and flexible load behind it is shed.
        room = np.where(effect > 0, fall, rise)
        room[(room * moves < 0) | (np.abs(effect) < feeds * np.abs(effect).max())] = 0
        if room.any():
            given = np.divide(moves, room, out=np.ones(len(room)), where=room != 0)
            shares = np.unique([0, *given, 1])
            relief = (given - np.maximum(shares[:, None], given)) @ (room * effect)
            last = np.flatnonzero(relief <= 0)[-1]
            moves += (np.maximum(np.interp(excess[worst], relief[last:], shares[last:]), given) - given) * room
    return np.asarray(baseline.real + moves)
