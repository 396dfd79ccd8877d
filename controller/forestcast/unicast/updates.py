"""The rules that each switch should have next: as near to the final ones as is free of loops, in any order of arrival.

- A link joins the spanning tree only once every link that leaves it has gone.
- A route turns only to a neighbour from which no mixture of old and new routes leads back. The switch nearest to the
  goal always can, so each round of answers brings at least one more.
- A host that has moved is routed to its new port only once no switch knows the old one. The controller delivers
  its frames meanwhile.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Set

from forestcast.discovery.facts import Place
from forestcast.unicast import rules
from forestcast.unicast.paths import Paths
from forestcast.unicast.rules import Actions, Rules
from forestcast.unicast.stations import Stations
from forestcast.unicast.switches import Bridge


class Update:
    """One round. Write each switch's rules before asking for the next one's, which depend on them."""

    def __init__(
        self, bridges: Mapping[int, Bridge], frozen: Set[int], paths: Paths, edges: Set[Place], stations: Stations
    ) -> None:
        self._bridges, self._paths = bridges, paths
        self._links, self._tree, self._edges = _by_switch(paths.link_ends), _by_switch(paths.tree), _by_switch(edges)
        self._pruning = any(
            bridge.possible(rules.broadcast_from(port))
            for dpid, bridge in bridges.items()
            if dpid not in frozen
            for port in bridge.up - self._tree[dpid]
        )
        self._sources: dict[int, Rules] = defaultdict(dict)
        self._local: dict[int, Rules] = defaultdict(dict)
        self._remote: Rules = {}
        for place, mac in stations.echoes:
            self._sources[place.dpid][rules.host_at(place.port, mac)] = rules.DROP
        for mac, place in stations.settled().items():
            self._sources[place.dpid][rules.host_at(place.port, mac)] = rules.FROM_HOST
            self._local[place.dpid][rules.to_host(mac)] = rules.output([place.port])
            self._remote[rules.to_host(mac)] = Actions(goto=rules.ROUTE, dpid=place.dpid)
        self._goals = {station.place.dpid for station in stations.by_mac.values()}
        self._moving = {match for bridge in bridges.values() for match in self._misdirected(bridge)}

    def next_rules(self, bridge: Bridge) -> Rules:
        dpid = bridge.dpid
        wanted = rules.FIXED | self._port_rules(bridge) | self._sources[dpid] | self._remote | self._local[dpid]
        for match in self._moving:
            del wanted[match]
        for goal in self._goals - {dpid}:
            match, port = rules.to_switch(goal), self._paths.toward(goal).get(dpid)
            route = rules.DROP if port is None else rules.output([port])
            if port is None or bridge.held.get(match) == route or not self._leads_back(Place(dpid, port), goal):
                wanted[match] = route
            elif match in bridge.held:
                wanted[match] = bridge.held[match]
        return wanted

    def _port_rules(self, bridge: Bridge) -> Rules:
        tree, edges = self._tree[bridge.dpid], self._edges[bridge.dpid]
        if self._pruning:
            tree = {port for port in tree if rules.broadcast_from(port) in bridge.held}
        return {
            **{rules.anything_from(port): rules.DROP for port in bridge.trunks},
            **{rules.anything_from(port): rules.TO_CONTROLLER for port in edges},
            **{rules.unicast_from(port): rules.FROM_LINK for port in self._links[bridge.dpid]},
            **{rules.broadcast_from(port): rules.FROM_LINK for port in tree},
            rules.FLOOD: rules.output(tree | edges),
        }

    def _misdirected(self, bridge: Bridge) -> Iterable[rules.Match]:
        """The hosts that this switch may take to be at another switch than they are."""
        for table in (bridge.held, bridge.writing.put if bridge.writing else {}):
            for match, actions in table.items() - self._remote.items():
                here = bridge.dpid if actions.dpid is None else actions.dpid
                goal = self._remote.get(match, rules.DROP).dpid
                if goal is not None and goal != here and self._paths.joins(bridge.dpid, goal):
                    yield match

    def _leads_back(self, start: Place, goal: int) -> bool:
        match, exits, seen = rules.to_switch(goal), [start], {goal}
        while exits:
            far = self._paths.far_end.get(exits.pop())
            if far is not None and far.dpid not in seen:
                if far.dpid == start.dpid:
                    return True
                seen.add(far.dpid)
                routes = self._bridges[far.dpid].possible(match)
                exits += [Place(far.dpid, port) for route in routes for port in route.outputs]
        return False


def _by_switch(places: Iterable[Place]) -> dict[int, set[int]]:
    ports = defaultdict(set)
    for dpid, port in places:
        ports[dpid].add(port)
    return ports
