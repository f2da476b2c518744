"""With forecasts, an interval's first dispatch is a schedule that knows nothing of the truth. Later ones do."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from flexloop.agents.messages import MAX_MVA, Draw, Offer, Outline, Outlook, Reading
from flexloop.agents.offers import shifted
from flexloop.agents.tso.policy.controller import ControllerInput

_STRETCH = (0.1, 10.0)


def as_forecast(given: ControllerInput) -> ControllerInput:
    """With a measurement that shows the forecasts, and no voltage or loading. The silent stay as they were measured."""
    true, offers = given.measurement, {name: one.expected or one for name, one in given.offers.items()}
    assert true.forecast
    expected = {name: power for name, power in true.forecast.units.items() if name not in true.silent}
    measurement = true.model_copy(
        update={
            "converged": True,
            "vm_pu": {},
            "loading_percent": {},
            "machines": {},
            "units": true.units | expected,
            "available": {name: power for name, power in true.available.items() if name not in expected},
            "p_limits_mw": true.p_limits_mw | true.forecast.p_limits_mw,
            "outlook": true.outlook and _beginning_with(true.outlook, expected),
            "dsos": {name: _expected(one, offers.get(name)) for name, one in true.dsos.items()},
        }
    )
    equivalents = {name: offers.get(name, one) for name, one in given.equivalents.items()}
    return replace(given, measurement=measurement, offers=offers, equivalents=equivalents)


def _beginning_with(outlook: Outlook, expected: Mapping[str, tuple[float, float]]) -> Outlook:
    units = {name: [expected.get(name, course[0]), *course[1:]] for name, course in outlook.units.items() if course}
    return outlook.model_copy(update={"units": units})


def _expected(reading: Reading, offer: Offer | None) -> Reading:
    draw = offer and (offer.least_bad or offer.baseline)
    return reading.model_copy(update={"p_mw": draw.p_mw, "q_mvar": draw.q_mvar, "infeeds": []}) if draw else reading


def with_baseline(offer: Offer, true: Draw) -> Offer:
    """A forecast region, brought to the measured baseline.

    An error in the loads shifts all of it. An error in what can be curtailed stretches it, and leaves the end at which
    all is curtailed. The difference is shared between the two by their variances.
    """
    if not (offer.baseline and offer.spreads):
        return offer
    gap = complex(true.p_mw - offer.baseline.p_mw, true.q_mvar - offer.baseline.q_mvar)
    if abs(gap) > MAX_MVA:
        return offer
    far = max((p_mw for one in offer.slices for p_mw, _ in one.boundary), default=offer.baseline.p_mw)
    variance = np.array([one.common_mw**2 + one.own_mw**2 for one in offer.spreads])
    share = variance[[one.curtailable for one in offer.spreads]].sum() / max(variance.sum(), 1e-12)
    if (length := far - offer.baseline.p_mw) > 0 and share * gap.real and offer.halfspaces:
        stretch = np.clip(1 - share * gap.real / length, *_STRETCH)
        change = complex(gap * (1 - stretch) * length / gap.real)
        offer, gap = _stretched(offer, change, far, length), gap - change
    return shifted(offer, gap)


def _stretched(offer: Offer, change: complex, far: float, length: float) -> Offer:
    """Points at P = `far` stay, and those `length` before it move by `change`."""

    def moved(p_mw: float, q_mvar: float) -> tuple[float, float]:
        return p_mw + change.real * (far - p_mw) / length, q_mvar + change.imag * (far - p_mw) / length

    def planes(rows: list[tuple[float, float, float, float]], sign: int) -> Iterator[tuple[float, ...]]:
        for a_p, a_q, a_v, b in rows:
            tilt = (a_p * change.real + a_q * change.imag) / (length - change.real)
            yield a_p + tilt, a_q, a_v, b + sign * tilt * far

    assert offer.baseline
    p_mw, q_mvar = moved(offer.baseline.p_mw, offer.baseline.q_mvar)
    halfspaces = np.array(list(planes(offer.halfspaces, 1)))
    size = np.hypot(halfspaces[:, 0], halfspaces[:, 1])
    return offer.model_copy(
        update={
            "baseline": Draw(p_mw=p_mw, q_mvar=q_mvar, vm_pu=offer.baseline.vm_pu),
            "slices": [Outline(vm_pu=one.vm_pu, boundary=[moved(*at) for at in one.boundary]) for one in offer.slices],
            "halfspaces": list(map(tuple, (halfspaces / np.where(size > 0, size, 1)[:, None]).tolist())),
            "costs": [tuple(c * (1 - change.real / length) for c in row) for row in planes(offer.costs, -1)],
        }
    )
