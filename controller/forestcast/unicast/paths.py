"""Least-delay routes and the spanning tree, around switches whose rules cannot be changed for now."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence, Set

from forestcast.discovery.facts import LiveLink, Place
from forestcast.unicast import rules
from forestcast.unicast.switches import Bridge

HOP_MS = 0.1
"""Added for each link, so that noise in delays that are next to nothing does not lengthen a path."""
_FROZEN_MS = 1e6
"""A frozen switch hears of no new host, so a route crosses one only if it must."""


class Paths:
    """For one state of the links. A `frozen` switch can be used only in the way that its rules already allow.

    A `lost` link is not used, but may still carry frames until its rules have gone.
    """

    def __init__(
        self, links: Sequence[LiveLink], lost: Sequence[LiveLink], bridges: Mapping[int, Bridge], frozen: Set[int]
    ) -> None:
        self._bridges, self._frozen = bridges, frozen
        self.cables = [*links, *lost]
        self.far_end = {a: b for link in self.cables for a, b in ((link.a, link.b), (link.b, link.a))}
        self.link_ends = {end for link in links for end in (link.a, link.b)}
        self._links = [link for link in links if self._allows(link, rules.unicast_from)]
        self._inward: dict[int, list[tuple[Place, float]]] = defaultdict(list)
        for link in self._links:
            self._inward[link.a.dpid].append((link.b, link.delay_ms))
            self._inward[link.b.dpid].append((link.a, link.delay_ms))
        self._routes: dict[int, dict[int, int]] = {}
        self._parts = {dpid: {dpid} for dpid in bridges}
        self.tree = self._span()
        """Both ends of each link that carries broadcast."""

    def joins(self, one: int, other: int) -> bool:
        return other in self._parts.get(one, ())

    def toward(self, goal: int) -> dict[int, int]:
        """The port by which each switch that can reach `goal` does so (Dijkstra)."""
        if goal not in self._routes:
            ports: dict[int, int] = {}
            queue = [(0.0, Place(goal, 0))]
            while queue:
                delay_ms, (dpid, port) = heapq.heappop(queue)
                if dpid not in ports:
                    ports[dpid] = port
                    delay_ms += HOP_MS + (_FROZEN_MS if dpid in self._frozen and dpid != goal else 0)
                    for end, link_ms in self._inward[dpid]:
                        if end.dpid not in ports and self._can_route(end, goal):
                            heapq.heappush(queue, (delay_ms + link_ms, end))
            del ports[goal]
            self._routes[goal] = ports
        return self._routes[goal]

    def _can_route(self, end: Place, goal: int) -> bool:
        if end.dpid not in self._frozen:
            return True
        return self._bridges[end.dpid].certain(rules.to_switch(goal)) == rules.output([end.port])

    def _allows(self, link: LiveLink, rule: Callable[[int], rules.Match]) -> bool:
        return all(self._bridges[dpid].certain(rule(port)) for dpid, port in (link.a, link.b) if dpid in self._frozen)

    def _in_use(self, link: LiveLink) -> bool:
        """Whether the link may be carrying broadcast."""
        return all(self._bridges[dpid].possible(rules.broadcast_from(port)) for dpid, port in (link.a, link.b))

    def _is_stuck(self, link: LiveLink) -> bool:
        return link.a.dpid in self._frozen and link.b.dpid in self._frozen and self._in_use(link)

    def _span(self) -> set[Place]:
        """Kruskal, with the links that cannot be taken out first, and then those in use: a tree changes least so."""

        def rank(link: LiveLink) -> tuple[bool, bool, float, Place]:
            return not self._is_stuck(link), not self._in_use(link), link.delay_ms, link.a

        parts = self._parts
        ends: set[Place] = set()
        for link in sorted({*self._links, *filter(self._is_stuck, self.cables)}, key=rank):
            small, large = sorted((parts[link.a.dpid], parts[link.b.dpid]), key=len)
            if small is not large and (self._is_stuck(link) or self._allows(link, rules.broadcast_from)):
                large |= small
                parts |= dict.fromkeys(small, large)
                ends |= {link.a, link.b}
        return ends
