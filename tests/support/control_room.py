"""The ring's HV grid, pandapower's measurements of it, and the controller's view of those, without a run."""

import numpy as np

from flexloop.agents import Measurement
from flexloop.agents.tso.estimation.kalman import Estimator, KalmanFilter
from flexloop.agents.tso.estimation.model import TsoModel
from flexloop.dispatch.resources import Resources
from flexloop.grid.controls import Controls
from flexloop.grid.prices import UnitPrices
from flexloop.inputs.grids.inaccuracy import Errors
from flexloop.inputs.grids.prepare import prepared
from flexloop.simulators import split
from tests.support.grids import fresh, solve
from tests.support.problems import problem_on
from tests.support.ring import ring_grid


@fresh
def hv_ring(wind_mw=110.0, rating_ka=0.42):
    """The wind park's shorter way to the slack, line 2, has the given rating."""
    net = ring_grid(wind_mw)
    net.line.loc[2, "max_i_ka"] = rating_ka
    return prepared(split(net).tso)


def measured(net, sequence=1, **fields):
    solve(net)
    loadings = {
        f"{table}.{k}": one for table in ("line", "trafo") for k, one in net[f"res_{table}"].loading_percent.items()
    }
    units = {
        f"{table}.{row.Index}": (row.p_mw, row.q_mvar) for table in ("sgen", "load") for row in net[table].itertuples()
    }
    vm_pu = {str(bus): one for bus, one in net.res_bus.vm_pu.items()}
    true = {"time_ms": 0, "sequence": sequence, "vm_pu": vm_pu, "loading_percent": loadings, "units": units, "dsos": {}}
    return Measurement(**true | fields)


def model_of(net, security=None, **errors):
    estimator = KalmanFilter(Errors(**errors), 0.25) if errors else Estimator()
    return TsoModel(net, {}, Controls(), security, estimator)


def in_percent(network, tolerances, branch="line.2"):
    """Of a figure by monitored quantity: that of a branch's first end, in points of loading."""
    return np.asarray(tolerances)[..., list(network.limit_names).index(branch)] / 2


def wind_problem(net, wind_mw, security=None):
    """The park can be curtailed at 100 a MWh, and has no Q. The loads draw what they do in the net."""
    baseline, price = np.array([wind_mw + 0j]), np.array([100.0])
    park = Resources(
        np.array([3]), baseline, 0 * baseline, baseline, UnitPrices(price, price, price / 1000), ["sgen.0"]
    )
    return problem_on(net, park, {row.bus: -complex(row.p_mw, row.q_mvar) for row in net.load.itertuples()}, security)
