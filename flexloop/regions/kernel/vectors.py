"""Vector operations on the entries from `first` up to `last`, without the temporary arrays of numpy's own."""

from flexloop.arrays import Complexes, Floats
from flexloop.regions.kernel.jit import inlined, unsigned


@inlined
def dot(a: Floats, b: Floats, first: int, last: int) -> float:
    total = 0.0
    for j in range(unsigned(first), unsigned(last)):
        total += a[j] * b[j]
    return total


@inlined
def add_multiple(target: Floats, source: Floats, factor: float, first: int, last: int) -> None:
    if factor != 0:
        for j in range(unsigned(first), unsigned(last)):
            target[j] += factor * source[j]


@inlined
def clear(target: Floats | Complexes, first: int, last: int) -> None:
    for j in range(unsigned(first), unsigned(last)):
        target[j] = 0.0


@inlined
def copy(source: Floats | Complexes, target: Floats | Complexes) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@inlined
def squared(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag
