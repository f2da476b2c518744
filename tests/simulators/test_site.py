"""An area, a DSO and its aggregators, each by itself: without mosaik, and without a folder."""

import numpy as np
import pandapower as pp
import pytest

from benchmarks.ipopt import with_opf_columns
from flexloop.agents.clock import Clock
from flexloop.agents.dso.telemetry import Operation
from flexloop.agents.messages import Exchange, Setpoint
from flexloop.agents.settings import DsoSettings, Event, Response
from flexloop.errors import RunError
from flexloop.grid.taps import TapControl
from flexloop.inputs.grids.prepare import prepared
from flexloop.physical.area import Change
from flexloop.simulators import split
from flexloop.simulators.sites import SitePlan
from tests.support.bridged import bridged
from tests.support.cascade import FAR, MIDDLE, NEAR, three_levels
from tests.support.chain import chain
from tests.support.grids import solve, worst_excess

CLOCK, HELD = Clock(900_000), DsoSettings(taps=TapControl(automatic=False))
KINDS = pytest.mark.parametrize("build", [lambda: with_opf_columns(chain(dsos=1)), bridged], ids=["region", "clusters"])


class Operator:
    """The one DSO of a net, at 1 pu on all its ports."""

    def __init__(self, whole, **plan):
        ((name, self.net),) = split(prepared(whole)).dsos.items()
        site = SitePlan(name, self.net, CLOCK, settings=HELD, **plan).build()
        self.area, self.dso, self.aggregator = site.area, site.dso, site.dso.aggregator
        self.aggregator.hear(np.ones(len(self.net.ext_grid), complex))
        self.area.advance(0)
        self.dso.begin_interval(self.area, afresh=True)
        self.act(0)

    def act(self, time_ms):
        self.dso.take_order(time_ms, self.area)
        self.area.operate(self.dso.act(self.area))
        self.area.feed(self.aggregator.ports, is_supplied=True)

    def by_pandapower(self):
        self.area.units.units.write(self.net, self.area.injection)
        return solve(self.net)

    def order_to_curtail_all(self, sequence=1):
        offer = self.aggregator.offer(0, self.area)
        if own := offer.equivalent:
            asked = {"equivalent": own.number, "clusters": [(max(one.size[0], 0), 0) for one in own.clusters]}
        else:
            asked = {"p_mw": self.net.load.p_mw.sum() + 1}
        return Setpoint(dso=offer.dso, sequence=sequence, **asked)

    @property
    def output_mw(self):
        return self.area.injection.real[self.area.units.units.is_sgen].sum()


@KINDS
def test_an_area_draws_what_pandapower_does_at_its_ports_voltages(build):
    one = Operator(build())
    ports, units = np.full(len(one.net.ext_grid), 1.03 + 0j), one.area.units
    injection = units.capability.baseline * np.where(units.units.is_sgen, 0.5, 1)
    one.area.operate(Operation((), injection, ports, ()))
    one.net.ext_grid["vm_pu"] = 1.03
    drawn = one.by_pandapower().res_ext_grid
    assert one.area.state.draws == pytest.approx((drawn.p_mw + 1j * drawn.q_mvar).to_numpy(), abs=1e-4)


@KINDS
def test_an_area_meters_and_judges_over_time(build):
    net = build()
    net.line.loc[net.line.index[-1], "max_i_ka"] = 0.05
    one = Operator(net)
    baseline, is_sgen = one.area.units.capability.baseline, one.area.units.units.is_sgen
    for time_ms, injection in ((0, baseline), (300_000, np.where(is_sgen, 0, baseline))):
        one.area.operate(Operation((), injection, one.aggregator.ports, ()))
        one.area.account(time_ms, None, None)
    row = one.area.close(900_000)
    assert row["curtailed_mwh"] == pytest.approx(one.net.sgen.p_mw.sum() / 6)
    assert [tuple(span) for span in row["spans"]["violated"]] == [(0, 300_000)]


def test_an_area_switches_when_an_event_is_due():
    one = Operator(chain(dsos=1), events=[Event(at_s=100, element="line.5", in_service=False)])
    assert (one.area.advance(99_999), one.area.advance(100_000)) == (Change.NONE, Change.DISTURBANCE)
    one.area.account(100_000, None, None)
    assert one.area.rates().unserved_mw == pytest.approx(0.8)


def test_an_area_waits_for_all_below_it_and_then_draws_for_them():
    parts = split(prepared(three_levels()), [150, 60])
    area = SitePlan(MIDDLE, net := parts.dsos[MIDDLE], CLOCK, below=parts.below[MIDDLE]).build().area
    for name, bus, p_mw in ((NEAR, 2, 5.0), (FAR, 3, -7.0)):
        with pytest.raises(RunError, match=name):
            area.advance(0)
        area.receive(
            Exchange(time_ms=0, sequence=1, dso=name, vm_pu=1.0, p_mw=(p_mw, 0, 0), q_mvar=(1, 0, 0), band_pu=0.1)
        )
        pp.create_ward(net, bus, p_mw, 1.0, 0, 0)
    assert Change.BELOW in area.advance(0)
    area.operate(Operation((), area.units.capability.baseline, np.ones(1, complex), ()))
    assert area.state.draws.real == pytest.approx(solve(net).res_ext_grid.p_mw.to_numpy(), abs=1e-4)


@KINDS
def test_a_dso_keeps_its_own_limits_without_any_order(build):
    net = build()
    net.line.loc[net.line.index[-1], "max_i_ka"] = 0.05
    one = Operator(net)
    assert worst_excess(one.by_pandapower())[1] == pytest.approx(0, abs=0.5)
    assert one.output_mw < net.sgen.p_mw[1:].sum() - 1


@KINDS
def test_a_dso_follows_an_order_after_its_delay_and_until_it_lapses(build):
    one = Operator(build(), response=Response(delay_s=2, hold_s=60))
    free_mw, seen = one.output_mw, []
    one.dso.receive(one.order_to_curtail_all(), 0)
    for time_ms in (1999, 2000, 62_000):
        one.act(time_ms)
        seen.append((one.output_mw, one.dso.applied, one.dso.lapsed))
    assert seen == [(free_mw, 0, False), (pytest.approx(0, abs=0.05), 1, False), (free_mw, 1, True)]


@KINDS
def test_an_aggregator_delivers_an_offer_that_many_have_followed(build):
    one = Operator(build())
    order = one.order_to_curtail_all()
    for time_ms in range(1000, 41_000, 1000):
        one.aggregator.offer(time_ms, one.area)
    one.dso.receive(order, 41_000)
    one.act(41_000)
    assert one.output_mw == pytest.approx(0, abs=0.05)


def test_a_region_holds_the_baseline_that_pandapower_finds():
    one = Operator(chain(dsos=1))
    drawn, offer = one.by_pandapower().res_ext_grid.iloc[0], one.aggregator.offer(0, one.area)
    assert (offer.baseline.p_mw, offer.baseline.q_mvar) == pytest.approx((drawn.p_mw, drawn.q_mvar), abs=1e-3)


def test_clusters_add_up_to_the_units():
    one = Operator(bridged())
    clusters = one.aggregator.offer(0, one.area).equivalent.clusters
    assert sum(cluster.size[0] for cluster in clusters) == pytest.approx(one.net.sgen.p_mw.sum())
