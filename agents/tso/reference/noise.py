"""Margins for the meters' noise. Without them a controller that keeps to a limit is beyond it half of the time."""

from typing import Any

import numpy as np

from flexloop.agents.tso.reference.sensitivities import TOLERANCE_PERCENT, TOLERANCE_PU, Estimate, Margins

_DEVIATIONS = 2.0  # from where the controller aims to where a violation begins
_MEDIAN_JUMP = 0.954  # between two draws from a normal distribution, in standard deviations
_LOADED_PERCENT = 20.0  # below, the model's error hides the meter's
_STEADY = 0.15  # of the loadings: after a larger change the linear model's error jumps too
_KEPT = 200


class Noise:
    """A model's error changes little from one interval to the next. So what jumps beyond the model is noise."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        """`state` is JSON: the last loadings, and for voltages and loadings the last residuals and some jumps."""
        self.state = state or {"loading": None, "last": None, "jumps": [[], []]}

    def hear(self, now: Estimate, *, same_model: bool) -> None:
        loading = np.abs(now.phasor)
        shares = now.beyond_percent / np.where(loading > _LOADED_PERCENT, loading, np.nan)
        residuals = [[None if np.isnan(one) else one for one in kind.tolist()] for kind in (now.beyond_pu, shares)]
        is_new = same_model and self.state["last"] not in (None, residuals) and loading.any()
        if is_new and (change := np.abs(loading - self.state["loading"]).sum() / loading.sum()) <= _STEADY:
            for jumps, new, old in zip(self.state["jumps"], residuals, self.state["last"], strict=True):
                pairs = [(a, b) for a, b in zip(new, old, strict=True) if a is not None and b is not None]
                # A linear model's own error grows with the square of the flows.
                jumps += [max(abs(a - b) - float(change) * abs(a + b), 0) for a, b in pairs]
                del jumps[:-_KEPT]
        self.state |= {"loading": loading.tolist(), "last": residuals}

    @property
    def margins(self) -> Margins:
        voltage, loading = (_DEVIATIONS * float(np.median(one or 0)) / _MEDIAN_JUMP for one in self.state["jumps"])
        return Margins(max(voltage - TOLERANCE_PU, 0), max(loading - TOLERANCE_PERCENT / 100, 0))
