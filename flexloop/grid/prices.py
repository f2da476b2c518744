"""What moving each unit of a grid costs."""

from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints


@dataclass(frozen=True)
class UnitPrices:
    """By unit: per MWh of more injection, per MWh of less, and per Mvarh either way."""

    rise: Floats
    fall: Floats
    q: Floats

    @classmethod
    def flat(cls, price: complex, count: int) -> "UnitPrices":
        """`price` is per MWh as the real part, and per Mvarh as the imaginary part."""
        return cls(np.full(count, price.real), np.full(count, price.real), np.full(count, price.imag))

    def are_all(self, price: complex, among: Bools) -> bool:
        return bool(((self.rise == price.real) & (self.fall == price.real) & (self.q == price.imag))[among].all())

    def take(self, which: Ints | Bools) -> "UnitPrices":
        return UnitPrices(self.rise[which], self.fall[which], self.q[which])

    def cost(self, change: Complexes) -> Floats:
        """Per hour, of each unit's change of injection."""
        return np.asarray(np.where(change.real > 0, self.rise, -self.fall) * change.real + self.q * np.abs(change.imag))
