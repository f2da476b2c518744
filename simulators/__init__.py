"""flexloop's simulators, for use in any mosaik world. docs/mosaik.md shows how."""

from flexloop.grid.split import split
from flexloop.simulators._controller import ControllerSimulator
from flexloop.simulators._dso import DsoSimulator
from flexloop.simulators._grid import GridSimulator
from flexloop.simulators._link import LinkSimulator
from flexloop.simulators._wiring import connect_loop

__all__ = ["ControllerSimulator", "DsoSimulator", "GridSimulator", "LinkSimulator", "connect_loop", "split"]
