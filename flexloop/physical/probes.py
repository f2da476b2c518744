"""What can be read at single units, buses and branches, under the attribute names of mosaik's ecosystem."""

from collections.abc import Sequence

import numpy as np

from flexloop.arrays import Complexes, Floats
from flexloop.grid.network import Network
from flexloop.grid.units import Units

Readings = dict[str, dict[str, float | None]]  # by element and attribute; None is not known


def probe(
    names: Sequence[str],
    network: Network,
    voltage: Complexes | None,
    units: Units,
    told: Complexes,
    actual: Complexes,
    shown: tuple[Floats, Floats] | None = None,
) -> Readings:
    """What has no supply reads 0. `shown` has voltages and loadings that go before those of the node `voltage`."""
    if not names:
        return {}
    voltage = np.full(network.size, np.nan + 0j) if voltage is None else voltage
    at_bus = np.where(network.bus_node >= 0, voltage[network.bus_node], 0)
    with np.errstate(invalid="ignore"):
        vm_pu, loading = np.abs(at_bus), network.loading_percent(voltage)
    if shown:
        vm_pu, loading = (np.where(np.isnan(a), b, a) for a, b in zip(shown, (vm_pu, loading), strict=True))
    branch, current_ka = {name: k for k, name in enumerate(network.branches)}, _current_ka(network, voltage)

    def read(name: str) -> dict[str, float]:
        if name in branch:
            return {"loading[%]": loading[branch[name]], "I[kA]": current_ka[branch[name]]}
        if (k := units.position.get(name)) is None:
            bus = network.bus_position[int(name.partition(".")[2])]
            return {"Vm[pu]": vm_pu[bus], "Va[deg]": np.degrees(np.angle(at_bus[bus]))}
        bus = network.bus_position[int(units.bus[k])]
        is_live = network.unit_node[k] >= 0 and vm_pu[bus] != 0
        setpoint, power = told[k] * units.sign[k] + 0.0, actual[k] * units.sign[k] * is_live + 0.0
        powers = {"P_set[MW]": setpoint.real, "Q_set[MVar]": setpoint.imag, "P[MW]": power.real, "Q[MVar]": power.imag}
        return powers | {"Vm[pu]": vm_pu[bus]}

    return {name: {key: float(one) if one == one else None for key, one in read(name).items()} for name in names}


def _current_ka(network: Network, voltage: Complexes) -> Floats:
    """The larger of a line's two, and that of a transformer's HV side."""
    links, node_kv = network.links, np.zeros(network.size + 1)
    node_kv[network.bus_node] = network.bus_kv
    ends, mva = links.ends, np.abs(links.currents(voltage))
    ka = np.divide(mva, np.sqrt(3) * node_kv[ends], out=np.zeros_like(mva), where=node_kv[ends] > 0)
    is_line = np.array([*(name.startswith("line.") for name in network.branches), False])[links.branch]
    current = np.zeros(len(network.branches) + 1)
    with np.errstate(invalid="ignore"):
        np.maximum.at(current, links.branch, np.where(is_line, ka.max(axis=1), ka[:, 0]))
    return current[:-1]
