"""The parts of a region: its boundaries, and single points."""

from dataclasses import dataclass
from typing import NamedTuple

from flexloop.arrays import Floats


class TerminalState(NamedTuple):
    """What a grid draws from its HV bus at a voltage; export is negative."""

    p_mw: float
    q_mvar: float
    vm_pu: float


@dataclass(frozen=True, eq=False)
class Slice:
    """The true boundary at one voltage: `boundary` is an (n, 2) array of p_mw and q_mvar, anticlockwise.

    It has no points where the grid cannot keep its limits at that voltage.
    """

    vm_pu: float
    boundary: Floats
