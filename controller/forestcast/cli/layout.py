"""Where each switch goes in a picture."""

import math
from collections.abc import Sequence

import networkx
import numpy as np

from forestcast.network.model import Network, Switch

_MAX_RELAXED = 800
"""Above this many switches, the steps that compare every pair are left out."""
_PIVOTS = 50


def layout(network: Network) -> dict[str, np.ndarray]:
    """A point for each switch, within the unit square: as on a map if all have coordinates, else by hops."""
    points = _mapped(network.switches)
    if points is None:
        points = _by_hops(network)
    if len(points) <= _MAX_RELAXED:
        points = _spread(_unit(points))
    return dict(zip((switch.name for switch in network.switches), _unit(points), strict=True))


def _unit(points: np.ndarray) -> np.ndarray:
    return (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1)


def _mapped(switches: Sequence[Switch]) -> np.ndarray | None:
    places = [(s.longitude, s.latitude) for s in switches if s.latitude is not None]
    if len(places) < len(switches) or len(set(places)) * 2 < len(places):
        return None
    x, y = np.array(places, dtype=float).T
    # Cut the globe at the widest gap, so that a network across the Pacific stays in one piece.
    east = np.sort(x)
    gaps = np.diff(east, prepend=east[-1] - 360)
    return np.column_stack(((x - east[gaps.argmax()]) % 360 * math.cos(math.radians(y.mean())), y))


def _by_hops(network: Network) -> np.ndarray:
    """Pivot scaling (Brandes and Pich), then stress majorization (Gansner, Koren and North).

    NetworkX's layouts of this quality need SciPy, which nothing else here does.
    """
    index = {switch.name: i for i, switch in enumerate(network.switches)}
    size = len(index)
    graph = networkx.empty_graph(size)
    graph.add_edges_from((index[link.a], index[link.b]) for link in network.links)
    pivots = range(size) if size <= _MAX_RELAXED else range(0, size, size // _PIVOTS)
    hops = np.full((size, len(pivots)), -1.0)
    for column, pivot in enumerate(pivots):
        lengths = networkx.single_source_shortest_path_length(graph, pivot)
        hops[list(lengths), column] = list(lengths.values())
    hops[hops < 0] = max(hops.max(), 1) * 0.7 + 1  # Separate parts keep apart, but not far.
    squares = hops**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    vectors, values, _ = np.linalg.svd(centred, full_matrices=False)
    points = np.random.default_rng(0).normal(scale=0.01, size=(size, 2))
    points[:, : min(size, 2)] += vectors[:, :2] * np.sqrt(values[:2])
    if not 2 < size <= _MAX_RELAXED:
        return points
    weights = np.divide(1, squares, out=np.zeros_like(squares), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(100):
        pull = weights * hops / np.maximum(np.linalg.norm(points[:, None] - points, axis=2), 1e-9)
        points = inverse @ ((np.diag(pull.sum(axis=1)) - pull) @ points)
    points -= points.mean(axis=0)
    return points @ np.linalg.svd(points, full_matrices=False)[2].T  # The long side lies across the page.


def _spread(points: np.ndarray) -> np.ndarray:
    """Push apart switches that would hide each other, as those of one city do."""
    room = min(0.08, 0.36 / math.sqrt(len(points)))
    points = points + np.random.default_rng(0).normal(scale=1e-4, size=points.shape)
    for _ in range(60):
        apart = points[:, None] - points
        distance = np.maximum(np.linalg.norm(apart, axis=2, keepdims=True), 1e-9)
        points = points + 0.3 * (apart / distance * np.maximum(room - distance, 0)).sum(axis=1)
    return points
