"""Closed-loop TSO-DSO flexibility dispatch on PQ(V) feasible operating regions.

The public interface is `__all__` here, in `flexloop.agents` and in `flexloop.simulators`. All else is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flexloop.agents.dso.snapshot import Delivery, Dso
    from flexloop.errors import InputError, RunError
    from flexloop.regions.region import Region
    from flexloop.results.run import Run
    from flexloop.scenarios.runner import run

    __version__: str

__all__ = ["Delivery", "Dso", "InputError", "Region", "Run", "RunError", "run"]

# Imported on first use: pandapower and numba take seconds, which `flexloop --help` should not.
_HOMES = {
    "Delivery": "agents.dso.snapshot",
    "Dso": "agents.dso.snapshot",
    "InputError": "errors",
    "Region": "regions.region",
    "Run": "results.run",
    "RunError": "errors",
    "run": "scenarios.runner",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("flexloop")
        if name not in _HOMES:
            raise AttributeError(f"module 'flexloop' has no attribute {name!r}")
        return getattr(import_module(f"flexloop.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
