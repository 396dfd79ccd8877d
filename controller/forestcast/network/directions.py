"""Every link carries both ways alike, but a file may give each direction by itself."""

from collections.abc import Callable, Iterator, Sequence

from forestcast.network.doubts import warn
from forestcast.network.schema import DraftLink


def two_way(arcs: Sequence[DraftLink], name: str) -> tuple[list[DraftLink], list[DraftLink]]:
    """One link for each pair of opposite arcs, with the worse of each figure; and the arcs that have no opposite."""
    links, unequal, lone = [], [], {id(arc) for arc in arcs}
    for arc, back in _opposites(arcs):
        lone -= {id(arc), id(back)}
        if _figures(arc) != _figures(back):
            unequal.append(_differences(arc, back))
        links.append(
            DraftLink(
                arc.a,
                arc.b,
                _worse(max, arc.delay_ms, back.delay_ms),
                max(arc.cost, back.cost),
                arc.a_port or back.b_port,
                arc.b_port or back.a_port,
                _worse(min, arc.capacity_mbps, back.capacity_mbps),
            )
        )
    if unequal:
        warn(name, "where a link's two directions differ, the slower, costlier or narrower holds both ways", unequal)
    return links, [arc for arc in arcs if id(arc) in lone]


def warn_of_directions(links: Sequence[DraftLink], name: str) -> None:
    """Parallel links that are written from opposite ends, with other delays, may be meant as one link's directions."""
    doubtful = [
        _differences(link, back)
        for link, back in _opposites([link for link in links if link.a_port is None and link.b_port is None])
        if link.delay_ms != back.delay_ms
    ]
    if doubtful:
        what = "these are read as parallel links, each of which carries both ways; if they are one link's directions"
        warn(name, f"{what}, keep only the slower", doubtful)


def _opposites(arcs: Sequence[DraftLink]) -> Iterator[tuple[DraftLink, DraftLink]]:
    """Pairs off equal arcs first, and then the rest in order of delay."""
    downward = {(arc.b, arc.a) for arc in arcs if arc.a > arc.b}
    both = {ends for arc in arcs if (ends := (arc.a, arc.b)) in downward}
    del downward
    waiting: dict[tuple[object, ...], list[DraftLink]] = {}
    for arc in arcs if both else ():
        if (arc.a, arc.b) in both or (arc.b, arc.a) in both:
            if equal := waiting.get((arc.b, arc.a, *_figures(arc))):
                yield equal.pop(), arc
            else:
                waiting.setdefault((arc.a, arc.b, *_figures(arc)), []).append(arc)
    rest = sorted((arc for group in waiting.values() for arc in group), key=lambda arc: arc.delay_ms or 0)
    waiting.clear()
    for arc in rest:
        backs = waiting.get((arc.b, arc.a))
        if backs and _same_ports(arc, backs[0]):
            yield backs.pop(0), arc
        else:
            waiting.setdefault((arc.a, arc.b), []).append(arc)


def _same_ports(arc: DraftLink, back: DraftLink) -> bool:
    return all(
        None in ports or ports[0] == ports[1] for ports in ((arc.a_port, back.b_port), (arc.b_port, back.a_port))
    )


def _figures(link: DraftLink) -> tuple[float | None, ...]:
    return link.delay_ms, link.cost, link.capacity_mbps


def _worse(pick: Callable[[float, float], float], one: float | None, other: float | None) -> float | None:
    return other if one is None else one if other is None else pick(one, other)


def _differences(arc: DraftLink, back: DraftLink) -> str:
    forms = zip(("{} and {} ms", "cost {} and {}", "{} and {} Mbit/s"), _figures(arc), _figures(back), strict=True)
    found = [
        form.format(*("no" if x is None else f"{x:g}" for x in pair)) for form, *pair in forms if pair[0] != pair[1]
    ]
    return f"{arc.a} - {arc.b} ({'; '.join(found)})"
