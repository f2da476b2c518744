"""Where the map puts each bus."""

import json
from collections.abc import Iterable
from itertools import pairwise

import networkx as nx
import numpy as np
from scipy.sparse.csgraph import shortest_path

from flexloop.arrays import Floats

_MAX_REFINED = 300  # buses; Kamada and Kawai's method takes time with their square
_PIVOTS = 50
_GOLDEN_ANGLE = 2.399963


def place(geo: Iterable[object], edges: Iterable[tuple[int, int]]) -> tuple[Floats, bool]:
    """A row (x, y) per bus within the unit square, and whether they come from pandapower's `geo` column."""
    given = np.array([_coordinates(one) for one in geo]).reshape(-1, 2)
    graph = nx.empty_graph(len(given))
    graph.add_edges_from(edges)
    # Islands are tied together, so that they get a place beside each other.
    graph.add_edges_from(pairwise([min(part) for part in nx.connected_components(graph)]))
    known = np.isfinite(given).all(axis=1)
    usable = bool(2 * known.sum() >= len(given) > 0 and np.ptp(given[known], axis=0).any())
    points = _completed(_projected(given, given[known]), graph) if usable else _laid_out(graph)
    points -= points.min(axis=0, initial=np.inf)
    return points / (points.max(initial=0) or 1), usable


def _coordinates(geo: object) -> tuple[float, float]:
    try:
        x, y, *_ = (geo if isinstance(geo, dict) else json.loads(str(geo)))["coordinates"]
        return float(x), float(y)
    except (ValueError, KeyError, TypeError):
        return np.nan, np.nan


def _projected(points: Floats, known: Floats) -> Floats:
    """What may be degrees is drawn true to shape."""
    in_degrees = (np.abs(known) <= (180, 75)).all()
    return points * (np.cos(np.radians(known[:, 1].mean())) if in_degrees else 1.0, 1.0)


def _completed(points: Floats, graph: nx.Graph) -> Floats:
    """Puts each bus without coordinates beside its neighbours."""
    known = np.asarray(np.isfinite(points).all(axis=1))
    beside = 0.03 * np.ptp(points[known], axis=0).max()
    for layer in list(nx.bfs_layers(graph, np.flatnonzero(known).tolist()))[1:]:
        for bus in layer:
            neighbours = [other for other in graph[bus] if known[other]]
            points[bus], known[bus] = points[neighbours].mean(axis=0) + beside * _turn(bus), True
    return points


def _laid_out(graph: nx.Graph) -> Floats:
    """Distances on the page follow those in the grid: Brandes and Pich's pivot MDS, refined if the grid is small."""
    size = len(graph)
    if size < 3:
        return np.column_stack([np.arange(size, dtype=float), np.zeros(size)])
    pivots = np.unique(np.linspace(0, size - 1, _PIVOTS).astype(int))
    squares = shortest_path(nx.to_scipy_sparse_array(graph), unweighted=True, indices=pivots).T ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    axes, weights, _ = np.linalg.svd(centred, full_matrices=False)
    points = axes[:, :2] * np.sqrt(weights[:2])
    ends = np.array(graph.edges)
    points /= np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1).mean()
    points += 0.3 * np.array([_turn(bus) for bus in range(size)])  # parts the buses that have the same neighbours
    if size <= _MAX_REFINED:
        refined = nx.kamada_kawai_layout(graph, pos=dict(enumerate(points)))
        points = np.array([refined[bus] for bus in range(size)])
    points -= points.mean(axis=0)
    return np.asarray(points @ np.linalg.svd(points, full_matrices=False)[2].T)  # the long side lies across


def _turn(k: int) -> Floats:
    return np.array([np.cos(k * _GOLDEN_ANGLE), np.sin(k * _GOLDEN_ANGLE)])
