"""flexloop's simulators, for use in any mosaik world. docs/mosaik.md shows how."""

from flexloop.grid.split import split
from flexloop.simulators.controller import ControllerSimulator
from flexloop.simulators.dso import DsoSimulator
from flexloop.simulators.grid import GridSimulator
from flexloop.simulators.link import LinkSimulator
from flexloop.simulators.wiring import connect_loop

__all__ = ["ControllerSimulator", "DsoSimulator", "GridSimulator", "LinkSimulator", "connect_loop", "split"]
