"""Delay from distance, and positions for the nodes that a map leaves out."""

import math
from collections.abc import Iterable, Mapping

Position = tuple[float, float]
"""Latitude and longitude, in degrees."""

FIBRE_KM_PER_MS = 200.0
"""Light in glass travels at two thirds of its speed in a vacuum."""

_EARTH_RADIUS_KM = 6371.0
_SMOOTHING_ROUNDS = 100

_Vector = tuple[float, ...]


def fibre_delay_ms(a: Position, b: Position) -> float:
    """The one-way delay of a fibre laid along the great circle, to the microsecond."""
    angle = 2 * math.asin(min(1.0, math.dist(_vector(a), _vector(b)) / 2))
    return round(angle * _EARTH_RADIUS_KM / FIBRE_KM_PER_MS, 3)


def estimate_positions(known: Mapping[str, Position], links: Iterable[tuple[str, str]]) -> dict[str, Position]:
    """Positions for the other nodes that are connected to a known one: each at the centre of its neighbours.

    A run of unknown nodes between two known ones is so spread along the way. The mean is taken on the
    sphere, so a node between Tokyo and Seattle lands in the Pacific. The order of the links does not matter.
    """
    neighbours: dict[str, set[str]] = {}
    for a, b in links:
        neighbours.setdefault(a, set()).add(b)
        neighbours.setdefault(b, set()).add(a)
    vectors = {name: _vector(position) for name, position in known.items()}

    def centre(name: str) -> _Vector:
        placed = [vectors[other] for other in neighbours[name] if other in vectors]
        return tuple(math.fsum(axis) / len(placed) for axis in zip(*placed, strict=True))

    estimated: list[str] = []
    ring = list(known)
    while ring := sorted({other for name in ring for other in neighbours.get(name, ()) if other not in vectors}):
        vectors.update({name: centre(name) for name in ring})
        estimated += ring
    for _ in range(_SMOOTHING_ROUNDS):
        for name in estimated:
            vectors[name] = centre(name)
    return {name: _position(vectors[name]) for name in estimated}


def _vector(position: Position) -> _Vector:
    latitude, longitude = map(math.radians, position)
    return math.cos(latitude) * math.cos(longitude), math.cos(latitude) * math.sin(longitude), math.sin(latitude)


def _position(vector: _Vector) -> Position:
    x, y, z = vector
    return round(math.degrees(math.atan2(z, math.hypot(x, y))), 5), round(math.degrees(math.atan2(y, x)), 5)
