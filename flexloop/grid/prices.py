"""What moving each unit of a grid costs."""

from dataclasses import dataclass

import numpy as np

from flexloop.arrays import Bools, Complexes, Floats, Ints


@dataclass(frozen=True)
class UnitPrices:
    """By unit: per MWh of more injection, per MWh of less, and per Mvarh either way. `losses` is per MWh."""

    rise: Floats
    fall: Floats
    q: Floats
    losses: float = 0.0

    @classmethod
    def flat(cls, price: complex, count: int) -> "UnitPrices":
        """`price` is per MWh as the real part, and per Mvarh as the imaginary part."""
        return cls(np.full(count, price.real), np.full(count, price.real), np.full(count, price.imag))

    def take(self, which: Ints | Bools) -> "UnitPrices":
        return UnitPrices(self.rise[which], self.fall[which], self.q[which], self.losses)

    def times(self, factor: float) -> "UnitPrices":
        return UnitPrices(factor * self.rise, factor * self.fall, factor * self.q, self.losses)

    def there_and_back(self, stores: Ints) -> "UnitPrices":
        """For plans without a horizon, which would not see that these units have to be brought back."""
        rise, fall = self.rise.copy(), self.fall.copy()
        rise[stores] = fall[stores] = (self.rise + self.fall)[stores]
        return UnitPrices(rise, fall, self.q, self.losses)

    def followed_by(self, more: "UnitPrices") -> "UnitPrices":
        rise, fall, q = (np.append(getattr(self, key), getattr(more, key)) for key in ("rise", "fall", "q"))
        return UnitPrices(rise, fall, q, self.losses)

    def cost(self, change: Complexes) -> Floats:
        """Per hour, of each unit's change of injection."""
        return np.asarray(np.where(change.real > 0, self.rise, -self.fall) * change.real + self.q * np.abs(change.imag))
