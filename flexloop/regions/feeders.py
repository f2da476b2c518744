"""How an MV grid falls into busbars, feeders and zones, and the order of its nodes that follows from that."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from flexloop.arrays import Bools, Ints
from flexloop.grid.network import Network

# Each busbar adds two dense rows to every LP. These bounds decide the speed alone: any choice of busbars is correct.
_MAX_BUSBARS = 3
_MAX_DEPTH = 3


@dataclass(frozen=True)
class Partition:
    """Nodes are ordered feeder by feeder, then come the busbars, and last the slack.

    Feeders are what stays connected without the busbars and the slack, and zones also without the transformers.
    """

    place: Ints  # of each of the network's nodes in that order
    feeder: Ints  # by place, like `zone`; the busbars and the slack have one more of each
    zone: Ints
    busbars: int
    at_slack: int  # how many feeders have a branch to the slack; they come first
    source: Ints  # for each feeder the place of a busbar that feeds it, or of the slack

    @classmethod
    def of(cls, network: Network) -> "Partition":
        slack, size = int(network.slack[0]), network.size
        one, other = network.admittance.nonzero()
        busbars = _busbars(one, other, slack)
        outside = np.isin(np.arange(size), [*busbars, slack])
        inner = ~outside[one] & ~outside[other]
        feeder = _components(one[inner], other[inner], outside)
        count = int(feeder[slack])
        touches_slack = np.isin(np.arange(count + 1), feeder[other[(one == slack) & ~outside[other]]])
        feeder = np.argsort(np.argsort(~touches_slack, kind="stable"))[feeder]
        rank = _minimum_degree_order(network)
        order = np.lexsort((rank, feeder))
        place = np.argsort(order)
        source, feeds = np.empty(count, np.int64), outside[one] & ~outside[other]
        source[feeder[other[feeds]]] = place[one[feeds]]
        wired = inner & ~np.isin(one.astype(np.int64) * size + other, _transformer_entries(network))
        zone = _components(one[wired], other[wired], outside)
        return cls(place, feeder[order], zone[order], len(busbars), int(touches_slack.sum()), source)


def branch_ends(network: Network) -> tuple[Ints, Ints]:
    """The two nodes whose voltages give each rated current; the same one twice if it depends on no other."""
    matrix = network.end_loading
    return matrix.indices[matrix.indptr[:-1]], matrix.indices[matrix.indptr[1:] - 1]


def _busbars(one: Ints, other: Ints, slack: int) -> list[int]:
    """The first nodes at which the grid branches out, on the ways from the slack."""
    busbars: list[int] = []
    seen, frontier = {slack}, set(other[one == slack].tolist()) - {slack}
    for _ in range(_MAX_DEPTH):
        if len(busbars) + len(frontier) > _MAX_BUSBARS:
            break
        seen |= frontier
        onward = {node: set(other[one == node].tolist()) - seen for node in sorted(frontier)}
        busbars += [node for node, nodes in onward.items() if len(nodes) > 1]
        frontier = {node for nodes in onward.values() if len(nodes) == 1 for node in nodes}
    return busbars


def _components(one: Ints, other: Ints, outside: Bools) -> Ints:
    """Numbers the connected parts. The nodes outside share the last number."""
    graph = sp.csr_array((np.ones(len(one)), (one, other)), shape=(len(outside),) * 2)
    count, label = connected_components(graph, directed=False)
    return np.unique(np.where(outside, count, label), return_inverse=True)[1]


def _minimum_degree_order(network: Network) -> Ints:
    """Each node's rank in an elimination that leaves a tree without fill. The slack is last."""
    free = np.delete(np.arange(network.size), network.slack[0])
    rank = np.full(network.size, len(free))
    factors = splu(network.admittance[free][:, free].tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    rank[free] = factors.perm_c
    return rank


def _transformer_entries(network: Network) -> Ints:
    """Where transformers stand in the flattened admittance matrix."""
    is_transformer = np.array([name.startswith("trafo") for name in network.branches], np.bool_)[network.end_branch]
    near, far = (nodes[is_transformer].astype(np.int64) for nodes in branch_ends(network))
    return np.concatenate([near * network.size + far, far * network.size + near])
