"""Online feedback optimisation: one projected gradient step for each measurement (Häberle et al., arXiv:2004.06407).

The inputs u are each resource's P, Q and cost t. As a cost is the largest of some planes, the objective is the sum of
the t, and the planes are constraints. With the outputs y as measured and their fixed sensitivities H, the step is

    minimise  |w + G⁻¹ ∇cost|²  in the metric G,   with u + w inside the regions and y + H w inside the limits.
"""

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import nnls

from flexloop.agents.tso.reference.loop import ReferenceController
from flexloop.agents.tso.reference.resources import Resource
from flexloop.agents.tso.reference.sensitivities import Array, Limits

STEP = 1.0  # of its width: how far a resource's own price moves it in one step
LEAST_Q_PRICE = 0.03  # of the P price, in the metric. Cheaper Q would swing from end to end for nothing.
_COST_STEP = 10.0  # t is only a means, and so should not hold the step back
_GIVE = 0.1  # tolerances. Limits are soft, so that there is a step even if they cannot be kept.


class Feedback(ReferenceController):
    ANGLES = (0, 3, -3, 8, -8, 16, -16, 30, -30)

    def plan(self, resources: list[Resource], limits: Limits) -> Array | None:
        present = np.array([one.present for one in resources])
        if limits.excess.max(initial=0) <= 0 and all(one.present == one.baseline for one in resources):
            return present
        scale = np.array([_scale(one) for one in resources])
        free_step = -scale * (0, 0, 1)
        length = np.linalg.norm(free_step)  # as the unit, so that the currency does not matter
        free_step, scale = (free_step / length).ravel(), scale * length
        rows, room = zip(*map(_own_rows, resources), strict=True)
        own = block_diag(*rows) * scale.ravel()
        grid = np.stack([limits.gradient.real, limits.gradient.imag, 0 * limits.gradient.real], axis=2) * scale
        step = _project(free_step, own, np.concatenate(room), grid.reshape(len(grid), own.shape[1]), -limits.excess)
        return None if step is None else present + (step.reshape(-1, 3) * scale) @ (1, 1j, 0)


def _scale(resource: Resource) -> Array:
    """The roots of G⁻¹ for P, Q and t. They follow from widths and prices, so no grid needs tuning."""
    p_price = resource.price.real
    q_price = max(resource.price.imag, LEAST_Q_PRICE * p_price)
    return np.array([(STEP * resource.width * one) ** 0.5 for one in (1 / p_price, 1 / q_price, _COST_STEP * p_price)])


def _own_rows(resource: Resource) -> tuple[Array, Array]:
    """Its region and its cost planes, as rows @ (ΔP, ΔQ, Δt) <= room."""
    point = np.array([resource.present.real, resource.present.imag, 1])
    region, costs = resource.halfplanes * (1, 1, -1), resource.costs @ point
    rows = np.vstack([region * (1, 1, 0), np.c_[resource.costs[:, :2], -np.ones(len(costs))]])
    return rows, np.append(-region @ point, costs.max() - costs)


def _project(point: Array, hard: Array, hard_room: Array, soft: Array, soft_room: Array) -> Array | None:
    """The nearest w with rows @ w <= room, by Lawson and Hanson's least-distance method. Rows enter when broken."""
    rows, room = np.vstack([hard, soft]), np.append(hard_room, soft_room)
    give = np.append(np.zeros(len(hard)), np.full(len(soft), _GIVE))
    length = np.hypot(np.linalg.norm(rows, axis=1), give)
    rows, give, beyond = rows / length[:, None], give / length, (rows @ point - room) / length
    chosen, shift = np.zeros(len(rows), bool), np.zeros(len(point))
    while (broken := (beyond + np.einsum("ij,j", rows, shift) > 1e-10) & ~chosen).any():
        chosen |= broken | (room / length < 1e-4)  # those that bind now will mostly bind again
        matrix = np.vstack([-rows[chosen].T, np.diag(give[chosen])[give[chosen] > 0], beyond[chosen]])
        try:
            residual = np.einsum("ij,j", matrix, nnls(matrix, np.eye(len(matrix))[-1], maxiter=30 * len(matrix))[0])
        except RuntimeError:
            return None
        shift = residual[: len(point)] / (1 - residual[-1])
    return point + shift
