"""The offer of a grid with several infeeds, by itself. What it predicts is set against pandapower on the whole grid."""

import numpy as np
import pandapower as pp
import pytest

import flexloop
from flexloop.agents import Equivalent, Exchange, Offer
from flexloop.agents.equivalents import circuit_of, complexes, injection_of, outline, voltage_of
from flexloop.agents.settings import ControllerSettings
from flexloop.agents.vetting import exchange_fault, region_fault
from flexloop.regions.clusters import grouped
from tests.support.bridged import add_bridge
from tests.support.grids import fresh, read_json, solve, worst_excess


@fresh
def alone(degree=-1.0, rating_ka=0.36):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    for bus in range(3):
        pp.create_ext_grid(net, bus, 1.0 + 0.01 * bus, degree * bus)
    add_bridge(net, range(3))
    net.line["max_i_ka"] = rating_ka
    return net


@pytest.fixture(scope="module")
def offered():
    dso = flexloop.Dso(alone())
    return dso, dso.equivalent(6)


def predicted(equivalent, amounts, terminals):
    """The draws and the highest loading, by the equations of the docs."""
    circuit, injection = circuit_of(equivalent), injection_of(equivalent, complexes(amounts))
    voltage = circuit.solve(terminals, injection)
    return circuit.draws(voltage, injection), 0.5 * np.abs(circuit.monitored @ voltage)[circuit.voltages :].max()


def found(net):
    loading = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
    return (net.res_ext_grid.p_mw + 1j * net.res_ext_grid.q_mvar).to_numpy(), loading


def test_it_is_exact_in_its_own_state(offered):
    _, equivalent = offered
    draws, loading = predicted(equivalent, [one.taken for one in equivalent.clusters], voltage_of(equivalent)[:3])
    true = found(solve(alone()))
    assert (draws, loading) == (pytest.approx(true[0], abs=1e-4), pytest.approx(true[1], abs=1e-3))


@pytest.mark.parametrize("seed", range(5))
def test_it_predicts_moves_and_other_terminal_voltages(offered, seed):
    (dso, equivalent), rng = offered, np.random.default_rng(seed)
    amounts = [tuple(rng.uniform(0, 0.6) * np.array(one.size)) for one in equivalent.clusters]
    delivery = dso.take(amounts)
    net = delivery.to_pandapower()
    assert [one.p_mw for one in delivery.infeeds] == pytest.approx(solve(net).res_ext_grid.p_mw.tolist(), abs=1e-4)
    assert delivery.curtailed_mw == pytest.approx(sum(p_mw for p_mw, _ in amounts))
    net.ext_grid[["vm_pu", "va_degree"]] += rng.uniform(-1, 1, (3, 2)) * (0.02, 2)
    terminals = (net.ext_grid.vm_pu * np.exp(1j * np.radians(net.ext_grid.va_degree))).to_numpy()
    (draws, loading), true = predicted(equivalent, amounts, terminals), found(solve(net))
    assert (draws, loading) == (pytest.approx(true[0], abs=0.05), pytest.approx(true[1], abs=0.5))


def test_its_own_limits_come_before_what_is_taken():
    dso = flexloop.Dso(alone(rating_ka=0.2), prices={"p_per_mwh": 80, "q_per_mvarh": 0, "losses_per_mwh": 0})
    equivalent = dso.equivalent()
    delivery = dso.take([(0, 0)] * len(equivalent.clusters))
    assert delivery.within_limits
    assert worst_excess(solve(delivery.to_pandapower()))[1] < 0.1
    assert 0 < delivery.curtailed_mw == pytest.approx(sum(one.taken[0] for one in equivalent.clusters), abs=1e-3)
    assert delivery.cost == pytest.approx(80 * delivery.curtailed_mw)
    dso = flexloop.Dso(alone(-25, rating_ka=0.2))
    assert not dso.take([one.taken for one in dso.equivalent().clusters]).within_limits


def test_wrong_calls_say_what_to_do(offered):
    dso, equivalent = offered
    single = alone()
    single.ext_grid = single.ext_grid.iloc[:1]
    for call, advice in [
        (dso.region, "Use equivalent"),
        (lambda: dso.deliver(0, 0, 1), "Use equivalent"),
        (flexloop.Dso(single).equivalent, "Use region"),
        (lambda: flexloop.Dso(alone()).take([]), "call equivalent"),
        (lambda: dso.equivalent(0), "clusters"),
        (lambda: dso.take([(0, 0)]), "a pair"),
        (lambda: dso.take([(-1, np.nan)] * len(equivalent.clusters)), "cluster 0 offers"),
    ]:
        with pytest.raises(flexloop.InputError, match=advice):
            call()


def test_the_command_writes_the_offer(cli, tmp_path):
    pp.to_json(alone(), str(path := tmp_path / "net.json"))
    status, text, _ = cli("region", path, "--out", tmp_path / "offer.json")
    assert (status, text.count("its clusters reach")) == (0, 3)
    assert Equivalent.model_validate(read_json(tmp_path / "offer.json")["equivalent"]).buses == [0, 1, 2]
    status, _, error = cli("region", path, "--vm", "1.0")
    assert (status, "--vm" in error) == (2, True)


def test_groups_follow_the_gaps_and_not_the_numbering():
    rng = np.random.default_rng(0)
    truth = rng.integers(0, 4, 200)
    features, kind = np.eye(4)[truth] + rng.normal(0, 0.02, (200, 4)), rng.integers(0, 2, 200)
    assert len(set(zip(grouped(kind, features, rng.uniform(1, 5, 200), 8), truth, kind, strict=True))) == 8
    assert grouped(kind, features, np.ones(200), 1).tolist() == kind.tolist()


def test_the_outline_of_moves_is_that_of_their_sums():
    assert {(x.real, x.imag) for x in outline(np.array([2, -1j, 1j]))} >= {(0, -1), (2, -1), (2, 1), (0, 1)}
    assert outline(np.array([-2 + 0j])).real.tolist() == [-2, 0, -2]


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, None),
        ({"buses": [0, 2, 1]}, "buses must be"),
        ({"draws": [(0, 0)]}, "a draw for each terminal"),
        ({"voltages": [(1, 0)] * 3}, "voltage of each node"),
        ({"current_share": [(0, 0)]}, "differ in length"),
        ({"monitored": [(0, 999, 1, 0)]}, "outside its matrix"),
        ({"admittance": []}, "connected to no terminal"),
        ({"clusters": [{"node": 999, "size": (1, 0), "price": (1, 0)}]}, "node is not in"),
        ({"clusters": [{"node": 3, "size": (1e6, 0), "price": (1, 0)}]}, "beyond any grid's"),
        ({"number": 0}, "number of its own"),
    ],
)
def test_an_outside_offer_is_vetted(offered, change, reason):
    equivalent = offered[1].model_dump() | change
    offer = Offer(time_ms=0, sequence=1, dso="A", baseline=None, halfspaces=[], equivalent=equivalent)
    fault = region_fault(offer, ControllerSettings(), [0, 1, 2])
    assert fault is None if reason is None else reason in fault
    assert "several infeeds" in region_fault(offer, ControllerSettings())


def test_an_outside_exchange_is_vetted():
    plain = {"time_ms": 0, "sequence": 1, "dso": "A", "vm_pu": 1, "p_mw": (0, 0, 0), "q_mvar": (0, 0, 0)}
    line = [(0, 0, 0, -9), (0, 2, 0, 9), (2, 0, 0, 9)]
    equivalent = {"buses": [1, 2], "draws": [(0, 0)] * 3, "voltages": [(1, 0)] * 2, "admittance": line}
    assert "several infeeds" in exchange_fault(Exchange(**plain), [1, 2])
    assert "no inverse" in exchange_fault(Exchange(**plain, equivalent=equivalent), [1, 2])
    equivalent["admittance"] = [*line, (2, 2, 0, -9)]
    assert exchange_fault(Exchange(**plain, equivalent=equivalent), [1, 2]) is None
