"""Random numbers that depend on a seed, a name and a step alone, so that there is no generator's state to keep."""

import hashlib
import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy.special import ndtri

from flexloop.arrays import Floats, Ints

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = ((30, np.uint64(0xBF58476D1CE4E5B9)), (27, np.uint64(0x94D049BB133111EB)))  # of SplitMix64
_FORGOTTEN = 8  # correlation times after which nothing is left of a value


class Draws:
    """Standard normal numbers, independent from name to name and from `purpose` to `purpose`."""

    def __init__(self, seed: int, purpose: str, names: Iterable[str]) -> None:
        digests = (hashlib.blake2b(f"{seed} {purpose} {name}".encode(), digest_size=8).digest() for name in names)
        self._keys = np.frombuffer(b"".join(digests), "<u8")

    def at(self, step: int) -> Floats:
        """One for each name, independent from step to step."""
        return np.asarray(self.over(np.array([step]))[0])

    def over(self, steps: Ints) -> Floats:
        """A row for each step."""
        bits = self._keys + _GOLDEN * steps.astype(np.uint64)[:, None]
        for shift, factor in _ROUNDS:
            bits = (bits ^ (bits >> shift)) * factor
        return np.asarray(ndtri((((bits ^ (bits >> 31)) >> 12) + 0.5) / 2.0**52))

    def lasting(self, step: int, correlation_steps: float) -> Floats:
        """Like `at`, but values k steps apart have the correlation exp(-k / correlation_steps)."""
        steps, weights = _bridge(step, correlation_steps)
        return np.asarray((weights[:, None] * self.over(steps)).sum(axis=0))


@lru_cache(256)
def _bridge(step: int, correlation_steps: float) -> tuple[Ints, Floats]:
    """An autoregressive process at one step, as a weighted sum of a few independent draws.

    Steps far apart are independent. Between two known steps the middle one is drawn given both, until the step is met.
    """
    span = 2 ** math.ceil(math.log2(max(_FORGOTTEN * correlation_steps, 1)))
    first = step - step % span
    steps, basis = [first, first + span], np.eye(span.bit_length() + 1)
    left, right = basis[:2]
    while first != step:
        span //= 2
        near = math.exp(-span / correlation_steps)
        middle = (near * (left + right) + math.sqrt(1 - near**4) * basis[len(steps)]) / (1 + near**2)
        steps.append(first + span)
        first, left, right = (first + span, middle, right) if step >= first + span else (first, left, middle)
    return np.array(steps), left[: len(steps)]
