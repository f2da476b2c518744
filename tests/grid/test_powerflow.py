"""flexloop's two power flows against pandapower, and their sensitivities against finite differences."""

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
import scipy.sparse as sp

from flexloop import InputError
from flexloop.grid.block_lu import Factors, Pattern, SingularError
from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.units import Units
from flexloop.inputs.grids.prepare import prepared
from flexloop.regions.mv_grid import MvGrid
from tests.support.grids import CABLE, joint_grid, mv_grid, solve


def awkward_mv_grid():
    """Fused buses, open switches, an island, labels that are not positions, and all that changes ratings or power."""
    net = mv_grid(meshed=True)
    twin, island = (pp.create_bus(net, 20, index=index) for index in (70, 50))
    pp.create_switch(net, 1, twin, "b")
    pp.create_load(net, twin, 1.0, 0.3, index=99, scaling=0.7)
    pp.create_load(net, island, 1.0)
    spur = pp.create_line(net, 3, 8, 4.0, CABLE, index=40)
    pp.create_switch(net, 8, spur, "l", closed=False)
    pp.create_shunt(net, 4, q_mvar=-0.5)
    pp.create_ward(net, 5, 0.2, 0.1, 0.1, 0.05)
    pp.create_storage(net, 6, p_mw=-0.4, max_e_mwh=1)
    pp.create_sgen(net, 0, 1.5, 0.2)
    net.line.loc[0, ["parallel", "df"]] = 2, 0.8
    net.trafo.loc[0, ["tap_pos", "parallel", "df"]] = 2, 2, 0.9
    net.load.loc[2, ["const_z_p_percent", "const_i_q_percent"]] = 40.0, 70.0
    net.sgen.loc[3, "in_service"] = False
    return net


def two_slacks_and_a_generator():
    net = joint_grid()
    pp.create_ext_grid(net, 2, vm_pu=1.03, va_degree=3)
    pp.create_gen(net, 1, 20, vm_pu=1.045)
    return net


def generator_at_its_q_limit():
    net = joint_grid()
    pp.create_gen(net, 2, 5, vm_pu=1.0, min_q_mvar=-8, max_q_mvar=8)
    pp.set_user_pf_options(net, enforce_q_lims=True)
    return net


def series_capacitor():
    """It cancels the reactance on its other side, so the bus between them has no self-admittance to pivot on."""
    net = joint_grid()
    between = pp.create_bus(net, 110)
    for bus, x_pu in ((0, 0.2), (2, -0.2)):
        pp.create_impedance(net, between, bus, 0.0, x_pu, 100)
    pp.create_impedance(net, 2, pp.create_bus(net, 110), 0.01, 0.1, 100)
    return net


MV_GRIDS = [mv_grid, lambda: mv_grid(meshed=True), awkward_mv_grid, lambda: pn.create_cigre_network_mv("all")]
HV_GRIDS = [joint_grid, two_slacks_and_a_generator, generator_at_its_q_limit, series_capacitor]
ALL_GRIDS = [*MV_GRIDS, *HV_GRIDS, pn.example_multivoltage]


def own_flow(net):
    network, units = Network.of(net), Units.of(net)
    injection = network.gather(network.unit_node, units.power * units.sign) + network.fixed_injection
    return PowerFlow(network).solve(injection)


def assert_agrees(network, voltage, net):
    loading = np.concatenate([net[f"res_{table}"].loading_percent for table in ("line", "trafo", "trafo3w")])
    np.testing.assert_allclose(network.bus_vm_pu(voltage), net.res_bus.vm_pu, atol=1e-7)
    np.testing.assert_allclose(network.loading_percent(voltage), np.nan_to_num(loading), atol=1e-3)


@pytest.mark.parametrize("build", ALL_GRIDS)
def test_newton_gives_pandapowers_result(build):
    net = prepared(build())
    flow = own_flow(net)
    assert_agrees(flow.network, flow.voltage, solve(net))


@pytest.mark.parametrize("build", MV_GRIDS)
def test_kernel_gives_pandapowers_result(build):
    net = prepared(build())
    grid = MvGrid(net)
    operator = grid.solver(grid.initial_taps, grid.units.capability(grid.units.power))
    point = operator.solve(operator.baseline, net.ext_grid.vm_pu.iloc[0])
    assert_agrees(operator.grid.network, operator.voltages(point), solve(net))
    if not net.load.const_z_p_percent.any():
        assert point.draw == pytest.approx(complex(*net.res_ext_grid.iloc[0][["p_mw", "q_mvar"]]), abs=1e-5)


def random_blocks(rng, size):
    """The pattern of a random graph, which may be in pieces, with random blocks; and the same as a dense matrix."""
    links = sp.csr_array(rng.random((size, size)) < 2 / size)
    pattern = Pattern(links)
    blocks = rng.normal(size=(len(pattern.row), 2, 2)) @ [1, 1j]
    blocks[~(links + links.T).toarray()[pattern.row, pattern.column] & (pattern.row != pattern.column)] = 0
    return pattern, blocks


def dense(pattern, blocks):
    matrix = np.zeros((pattern.size, 2, pattern.size, 2))
    matrix[pattern.row, 0, pattern.column], matrix[pattern.row, 1, pattern.column] = blocks.real, blocks.imag
    return matrix.reshape(2 * pattern.size, -1)


@pytest.mark.parametrize("pivot", [1.0, 1e-13, 0.0])
def test_factors_solve_as_lapack_does_however_small_a_pivot(pivot):
    rng = np.random.default_rng(3)
    for size in rng.integers(5, 40, 20):
        pattern, blocks = random_blocks(rng, size)
        blocks[pattern.row[size]] *= pivot  # the first pivot that has a neighbour
        right, factors, matrix = rng.normal(size=(3, 2 * size)), Factors(pattern, blocks), dense(pattern, blocks)
        for transposed in (False, True):
            expected = np.linalg.solve(matrix.T if transposed else matrix, right.T).T
            solved = factors.solve(right.view(complex), transposed=transposed).view(float)
            np.testing.assert_allclose(solved, expected, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize("value", [0, np.nan])
def test_singular_matrix_is_refused(value):
    pattern, blocks = random_blocks(np.random.default_rng(4), 10)
    blocks[pattern.row == 3] = value
    with pytest.raises(SingularError):
        Factors(pattern, blocks)


@pytest.mark.parametrize("p_mw", [5000.0, np.nan])
def test_collapsed_grid_has_no_solution(p_mw):
    network = Network.of(prepared(joint_grid()))
    assert PowerFlow(network).solve(network.gather(network.bus_node[[1]], np.array([-p_mw + 0j]))) is None


@pytest.mark.parametrize("build", [awkward_mv_grid, two_slacks_and_a_generator, generator_at_its_q_limit])
def test_sensitivities_match_finite_differences(build):
    flow = own_flow(prepared(build()))
    network, rng = flow.network, np.random.default_rng(1)
    readings = network.monitored.matrix @ flow.voltage
    flowing = np.abs(readings) > 2
    gradients = flow.gradients(network.monitored.matrix.toarray() * np.exp(-1j * np.angle(readings))[:, None])
    for _ in range(5):
        change = rng.normal(size=network.size) + 1j * rng.normal(size=network.size)
        up, down = (PowerFlow(network).solve(flow.injection + h * change).voltage for h in (0.002, -0.002))
        np.testing.assert_allclose(flow.response(change), (up - down) / 0.004, atol=2e-6)
        expected = (np.abs(network.monitored.matrix @ up) - np.abs(network.monitored.matrix @ down)) / 0.004
        np.testing.assert_allclose((gradients @ change.conj()).real[flowing], expected[flowing], atol=0.01, rtol=1e-3)


def test_unmodelled_elements_are_refused_by_name():
    net = joint_grid()
    pp.create_svc(net, 1, 1.0, -10.0, 1.0, 145.0, index=7)
    with pytest.raises(InputError, match="svc 7"):
        Network.of(prepared(net))
