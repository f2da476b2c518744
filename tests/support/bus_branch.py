"""Bus-branch cases in MATPOWER's columns, and their power flow by the format's equations, with no converter."""

from importlib import import_module

import numpy as np
import pandapower as pp
import pytest
from scipy.optimize import root

from flexloop.grid.network import Network
from flexloop.grid.powerflow import PowerFlow
from flexloop.grid.units import Units
from flexloop.inputs.grids.files import read_grid
from flexloop.inputs.grids.prepare import prepared
from tests.support.grids import fresh
from tests.support.paths import DATA

_empty_network = fresh(pp.create_empty_network)


@pytest.fixture
def _quick_converters(monkeypatch):
    """Making an empty net takes longer than converting a small case."""
    converter = import_module("pandapower.converter.pypower.from_ppc")
    monkeypatch.setattr(converter, "create_empty_network", _empty_network)


def bus(number, kind=1, mw=0.0, mvar=0.0, kv=110, gs=0.0, bs=0.0, vm=1.0, va=0.0):
    return [number, kind, mw, mvar, gs, bs, 1, vm, va, kv, 1, 1.1, 0.9]


def gen(at, mw=0.0, vm=1.02, on=1, mvar=0.0, q_max=99.0, p_min=0.0, p_max=200.0):
    return [at, mw, mvar, q_max, -q_max, vm, 100, on, p_max, p_min]


def branch(start, end, r=0.02, x=0.15, b=0.0, mva=100.0, tap=0.0, shift=0.0, on=1):
    return [start, end, r, x, b, mva, 0, 0, tap, shift, on]


def script(case, tail=""):
    rows = {name: ";\n".join(" ".join(repr(float(cell)) for cell in row) for row in case[name]) for name in case}
    matrices = "".join(f"mpc.{name} = [\n{body};\n];\n" for name, body in rows.items())
    return f"function mpc = demo\nmpc.baseMVA = 100;\n{matrices}{tail}"


def equations(case):
    """Each bus's complex voltage, in the order of the case's rows."""
    buses = np.array(case["bus"], float)
    place = {number: k for k, number in enumerate(buses[:, 0])}
    y = np.diag(buses[:, 4] + 1j * buses[:, 5]) / 100
    for start, end, r, x, b, *_, tap, shift, on in case["branch"]:
        ratio, series, i, j = (tap or 1) * np.exp(1j * np.radians(shift)), on / complex(r, x), place[start], place[end]
        y[i, i] += (series + 0.5j * b * on) / abs(ratio) ** 2
        y[j, j] += series + 0.5j * b * on
        y[i, j] -= series / np.conj(ratio)
        y[j, i] -= series / ratio
    power, held = -(buses[:, 2] + 1j * buses[:, 3]) / 100, np.full(len(buses), np.nan)
    for at, mw, mvar, _, _, vm, *_ in (row for row in case["gen"] if row[7]):
        power[place[at]] += complex(mw, mvar) / 100
        held[place[at]] = vm if buses[place[at], 1] > 1 else np.nan
    slack = (buses[:, 1] == 3) & np.isfinite(held)

    def misses(state):
        va, vm = np.split(state, 2)
        miss = vm * np.exp(1j * va) * np.conj(y @ (vm * np.exp(1j * va))) - power
        by_angle = np.where(slack, va - np.radians(buses[:, 8]), miss.real)
        return np.append(by_angle, np.where(np.isnan(held), miss.imag, vm - held))

    state = root(misses, np.append(np.radians(buses[:, 8]), buses[:, 7]), tol=1e-12).x
    assert np.abs(misses(state)).max() < 1e-9
    return state[len(buses) :] * np.exp(1j * state[: len(buses)])


def uncontrolled(net):
    """Each bus's complex voltage and each branch's loading, as a run finds them before any control."""
    network, units = Network.of(net), Units.of(net)
    injection = network.gather(network.unit_node, units.capability(units.power).baseline)
    voltage = PowerFlow(network).solve(injection + network.fixed_injection).voltage
    return voltage[network.bus_node], dict(zip(network.branches, network.loading_percent(voltage), strict=True))


def read(path, text):
    path.write_text(text, encoding="utf-8")
    return prepared(read_grid(path))


RAW, UCT = ((DATA / name).read_text(encoding="utf-8") for name in ("five-buses.raw", "five-nodes.uct"))
