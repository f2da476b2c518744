"""A network at other tap positions, without converting its net again.

pandapower models a tap of type "Ratio" or "Symmetrical" at n steps from neutral as an ideal transformer of ratio
t = 1 + n step e^(j angle) at one terminal. So where t grows by a factor f, that terminal's column of the transformer's
2 × 2 admittance block is divided by f, and its row by conj(f).
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from flexloop.arrays import Complexes, Floats, Ints
from flexloop.grid.network import Network
from flexloop.grid.tables import Net, flags, numbers


@dataclass(frozen=True)
class _Transformer:
    """Its 2 × 2 blocks go by winding: HV, then LV."""

    side: int  # the winding with the tap
    position: float
    neutral: float
    step: complex
    in_admittance: Ints  # where its block stands in the data of the network's matrices
    in_loading: Ints
    link: Ints
    percent_per_pu: Floats  # of each winding's current

    def ratio(self, position: float) -> complex:
        return 1 + (position - self.neutral) * self.step

    def block_factors(self, position: float) -> Complexes:
        factor = np.ones(2, np.complex128)
        factor[self.side] = self.ratio(self.position) / self.ratio(position)
        return np.outer(factor.conj(), factor)


class Retapper:
    """For some transformers of a net that has been converted to the given network."""

    def __init__(self, net: Net, network: Network, trafos: Iterable[int]) -> None:
        self._network = network
        live = flags(net.trafo, "in_service")
        self._transformers = {
            index: _transformer(net, network, index) for index in trafos if live[net.trafo.index.get_loc(index)]
        }

    def at(self, positions: Mapping[int, float]) -> Network | None:
        """None if one of the taps is of another kind, which is left to the converter. Start values stay the net's."""
        base = self._network
        admittance, loading, stamp = base.admittance.copy(), base.end_loading.copy(), base.links.stamp.copy()
        for index, trafo in self._transformers.items():
            # pandapower does not turn the phase of a ratio whose real part has become negative.
            if trafo is None or min(trafo.ratio(positions[index]).real, trafo.ratio(trafo.position).real) <= 0:
                return None
            before = base.end_loading.data[trafo.in_loading]
            factors = trafo.block_factors(positions[index])
            loading.data[trafo.in_loading] = after = before * factors
            stamp[trafo.link] *= factors.ravel()
            admittance.data[trafo.in_admittance] += (after - before) / trafo.percent_per_pu[:, None]
        return replace(base, admittance=admittance, end_loading=loading, links=replace(base.links, stamp=stamp))


def _transformer(net: Net, network: Network, index: int) -> _Transformer | None:
    table = net.trafo.loc[[index]]
    row = table.iloc[0]

    def number(column: str, default: float = np.nan) -> float:
        return float(numbers(table, column, default)[0])

    step = number("tap_step_percent") / 100 * np.exp(1j * np.radians(number("tap_step_degree", 0.0)))
    is_plain = str(row.get("tap_changer_type")) in ("Ratio", "Symmetrical") and str(row.tap_side) in ("hv", "lv")
    has_table = number("tap_dependency_table", 0.0) or number("tap_dependent_impedance", 0.0)
    if not is_plain or has_table or np.isnan(step + number("tap_neutral") + number("tap_pos")):
        return None
    buses = [network.bus_position[row.hv_bus], network.bus_position[row.lv_bus]]
    branch = network.branches.index(f"trafo.{index}")
    nodes, ends = network.bus_node[buses], np.flatnonzero(network.end_branch == branch)
    in_loading, in_admittance = _find(network.end_loading, ends, nodes), _find(network.admittance, nodes, nodes)
    # An open switch gives the transformer a node of its own, and one without a rating has no currents here.
    if len(in_loading) != 4 or len(in_admittance) != 4 or nodes[0] == nodes[1]:
        return None
    rated_pu = number("sn_mva") * number("df", 1.0) * number("parallel", 1.0) * numbers(net.bus, "vn_kv")[buses]
    return _Transformer(
        side=int(row.tap_side == "lv"),
        position=number("tap_pos"),
        neutral=number("tap_neutral"),
        step=complex(step),
        in_admittance=in_admittance.reshape(2, 2),
        in_loading=in_loading.reshape(2, 2),
        link=np.flatnonzero(network.links.branch == branch),
        percent_per_pu=100 * np.array([number("vn_hv_kv"), number("vn_lv_kv")]) / rated_pu,
    )


def _find(matrix: sp.csr_array, rows: Ints, columns: Ints) -> Ints:
    """The places in a matrix's data of those entries of a block that it has, row by row."""
    places = (range(matrix.indptr[row], matrix.indptr[row + 1]) for row in rows)
    return np.array([k for row in places for column in columns for k in row if matrix.indices[k] == column], np.int64)
