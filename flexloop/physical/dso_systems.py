"""Which kind of DSO a net makes."""

from collections.abc import Sequence

from flexloop.agents.clock import Clock
from flexloop.agents.prices import Prices
from flexloop.agents.settings import DsoSettings, Event, Response
from flexloop.grid.forecasts import Forecasts
from flexloop.grid.profiles import Profiles
from flexloop.grid.tables import Net
from flexloop.inputs.grids.inaccuracy import Errors
from flexloop.physical.distribution import DistributionSystem
from flexloop.physical.dso_system import DsoSystem
from flexloop.physical.meshed_system import MeshedSystem
from flexloop.physical.unit_states import UnitStates
from flexloop.regions.meshed_grid import has_several_infeeds


def dso_system(
    name: str,
    net: Net,
    profiles: Profiles | None,
    clock: Clock,
    settings: DsoSettings,
    response: Response,
    prices: Prices,
    events: Sequence[Event] = (),
    devices: Sequence[str] = (),
    *,
    errors: Errors | None = None,
    forecasts: Forecasts | None = None,
    risk: float | None = None,
) -> DsoSystem:
    """The net must have its limits and flexibility filled in. `devices` names what is real equipment.

    With `forecasts` the offers rest on those, and regions shrink for a `risk`.
    """
    units = UnitStates(net, profiles, clock, events, forecasts)
    if has_several_infeeds(net):
        return MeshedSystem(name, net, units, clock, settings, response, prices, devices, errors)
    return DistributionSystem(name, net, units, clock, settings, response, prices, devices, errors, risk)
