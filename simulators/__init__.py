"""flexloop's simulators, for use in any mosaik world. docs/how-to/mosaik.md shows how."""

from flexloop.grid.split import split
from flexloop.simulators.controller import ControllerSimulator
from flexloop.simulators.dso import DsoSimulator
from flexloop.simulators.elements.entities import Entities
from flexloop.simulators.elements.gate import ElementSimulator
from flexloop.simulators.grid import GridSimulator
from flexloop.simulators.link import LinkSimulator
from flexloop.simulators.wiring import connect_below, connect_loop

__all__ = [
    "ControllerSimulator",
    "DsoSimulator",
    "ElementSimulator",
    "Entities",
    "GridSimulator",
    "LinkSimulator",
    "connect_below",
    "connect_loop",
    "split",
]
