"""Where each switch goes in a picture, for `--draw` and for the map. Both layouts are deterministic.

As a program it turns `[places, edges]` into the map's layouts, in JSON, so that the controller need not compute them.
"""

import json
import math
import os
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from forestcast.network.model import Network

Places = Sequence[Sequence[float] | None]
"""Each switch's latitude and longitude, if it has them."""
Edges = Sequence[Sequence[int]]
"""The two switches of each link, by their positions."""

_MAX_RELAXED = 800
"""Above this many switches, the steps that compare every pair are left out."""
_PIVOTS = 50
_ROOM_ON_PAPER, _ROOM_ON_SCREEN = 0.08, 0.035
"""The most that a switch keeps clear about it, as a share of the picture. A screen needs less, as it can zoom."""


class Projection(NamedTuple):
    points: np.ndarray
    """Equirectangular: y is the latitude, and x the longitude times `squeeze`."""
    squeeze: float


def layout(network: Network) -> dict[str, np.ndarray]:
    """A point for each switch, within the unit square: as on a map if the coordinates allow, else by hops."""
    index = {switch.name: position for position, switch in enumerate(network.switches)}
    places = [
        None if s.latitude is None or s.longitude is None else (s.latitude, s.longitude) for s in network.switches
    ]
    edges = [(index[link.a], index[link.b]) for link in network.links]
    projection = geographic(places, edges)
    points = _spread(projection.points if projection else schematic(len(places), edges), _ROOM_ON_PAPER)
    return dict(zip(index, (points - points.min(axis=0)) / _span(points), strict=True))


def for_map(places: Places, edges: Edges) -> dict[str, Any]:
    layouts: dict[str, Any] = {"schematic": {"points": schematic(len(places), edges)}}
    if projection := geographic(places, edges):
        layouts["geographic"] = projection._asdict()
    for each in layouts.values():
        each["points"] = _spread(each["points"], _ROOM_ON_SCREEN).round(6).tolist()
    return layouts


def geographic(places: Places, edges: Edges) -> Projection | None:
    """None unless half of the switches have coordinates, and those are not mostly the same."""
    known = {switch: place for switch, place in enumerate(places) if place is not None}
    if len(known) * 2 < len(places) or len({*map(tuple, known.values())}) * 2 < max(len(known), 4):
        return None
    north, east = np.array([*known.values()], dtype=float).T
    # Cut the globe at the widest gap, so that a network across the Pacific stays in one piece.
    ordered = np.sort(east)
    east[east < ordered[np.diff(ordered, prepend=ordered[-1] - 360).argmax()]] += 360
    squeeze = max(0.3, math.cos(math.radians(north.mean())))
    located = np.column_stack((east * squeeze, north))
    points = np.tile(located.mean(axis=0), (len(places), 1))
    points[[*known]] = located
    # The others stand among those of their neighbours that are nearer to a switch with coordinates.
    neighbours = _neighbours(len(places), edges)
    hops = _hops(neighbours, [*known])
    for switch, distance in hops.items():
        if distance:
            points[switch] = points[[other for other in neighbours[switch] if hops[other] < distance]].mean(axis=0)
    return Projection(points, squeeze)


def schematic(size: int, edges: Edges) -> np.ndarray:
    """Distance follows hops: pivot scaling (Brandes and Pich), then stress majorization (Gansner, Koren and North).

    NetworkX's layouts of this quality need SciPy, which nothing else here does.
    """
    neighbours = _neighbours(size, edges)
    pivots = range(size) if size <= _MAX_RELAXED else range(0, size, size // _PIVOTS)
    hops = np.full((size, len(pivots)), -1.0)
    for column, pivot in enumerate(pivots):
        lengths = _hops(neighbours, [pivot])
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
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / size)
    for _ in range(100):
        points = inverse @ _pushes(weights * hops / _distances(points), points)
    points -= points.mean(axis=0)
    return points @ np.linalg.svd(points, full_matrices=False)[2].T  # The long side lies across the page.


def _neighbours(size: int, edges: Edges) -> list[list[int]]:
    neighbours: list[list[int]] = [[] for _ in range(size)]
    for a, b in edges:
        neighbours[a].append(b)
        neighbours[b].append(a)
    return neighbours


def _hops(neighbours: list[list[int]], starts: list[int]) -> dict[int, int]:
    """How far each switch is from the nearest of `starts`, nearest first. NetworkX takes longer than this to load."""
    hops, queue = dict.fromkeys(starts, 0), [*starts]
    for switch in queue:
        for other in neighbours[switch]:
            if other not in hops:
                hops[other] = hops[switch] + 1
                queue.append(other)
    return hops


def _spread(points: np.ndarray, most_room: float) -> np.ndarray:
    """Push apart switches that would hide each other, as those of one city do."""
    if len(points) > _MAX_RELAXED:
        return points
    room = _span(points) * min(most_room, 0.36 / math.sqrt(len(points)))
    points = points + np.random.default_rng(0).normal(scale=room / 1000, size=points.shape)
    for _ in range(60):
        points = points + 0.3 * _pushes(np.maximum(room / _distances(points) - 1, 0), points)
    return points


def _span(points: np.ndarray) -> float:
    return float(np.ptp(points, axis=0).max()) or 1.0


def _distances(points: np.ndarray) -> np.ndarray:
    """Between all pairs. A point is infinitely far from itself, so that it does not push itself."""
    x, y = points.T
    distances = np.maximum(np.sqrt((x[:, None] - x) ** 2 + (y[:, None] - y) ** 2), 1e-9)
    np.fill_diagonal(distances, np.inf)
    return distances


def _pushes(strengths: np.ndarray, points: np.ndarray) -> np.ndarray:
    """For each point, the sum over all others of their pair's strength times the way from the other to it."""
    return strengths.sum(axis=1, keepdims=True) * points - strengths @ points


if __name__ == "__main__":
    os.nice(19)
    json.dump(for_map(*json.load(sys.stdin)), sys.stdout)
