"""A seeded network of any size, and requests for it.

It is a torus, so every switch has four links and, as on a backbone, paths lengthen with size: a session of 20 receivers
crosses over a hundred of 500 switches.
"""

import math
import random
from collections.abc import Iterator
from typing import Any

import networkx as nx

from benchmarks.emulator.network import Cable, Place

LINK_PORTS, HOST_PORT, SERVER_PORT = 4, 5, 6
SERVERS = 6


def host_place(name: str) -> Place:
    return int(name.removeprefix("h")), HOST_PORT


class Torus:
    """Switch `sN` has dpid N and host `hN`. Some have a server too, which holds the chain's one function."""

    def __init__(self, size: int, seed: int) -> None:
        self._random = random.Random(seed)
        self.dpids = range(1, size + 1)
        width = max(divisor for divisor in range(1, math.isqrt(size) + 1) if size % divisor == 0)
        if width < 3:
            raise SystemExit(f"error: {size} switches make no torus; take a product of two numbers from 3 up")
        self.cables = []
        for n in range(size):
            for port, far in ((1, n - n % width + (n + 1) % width), (3, (n + width) % size)):
                self.cables.append(Cable((n + 1, port), (far + 1, port + 1), round(self._random.uniform(1, 3), 2)))
        self._costs = [self._random.randint(1, 10) for _ in self.cables]
        self.servers = self._random.sample(self.dpids, SERVERS)
        graph = nx.Graph((a[0], b[0], {"weight": delay_ms}) for a, b, delay_ms in self.cables)
        self._from_server = {dpid: nx.single_source_dijkstra_path_length(graph, dpid) for dpid in self.servers}

    def ports(self) -> dict[int, int]:
        return {dpid: SERVER_PORT if dpid in self.servers else HOST_PORT for dpid in self.dpids}

    def server_places(self) -> list[Place]:
        return [(dpid, SERVER_PORT) for dpid in self.servers]

    def description(self) -> dict[str, Any]:
        """Its network file."""
        return {
            "switches": [{"name": f"s{dpid}", "dpid": dpid} for dpid in self.dpids],
            "links": [
                {"a": f"s{a[0]}", "a_port": a[1], "b": f"s{b[0]}", "b_port": b[1], "delay_ms": delay_ms, "cost": cost}
                for (a, b, delay_ms), cost in zip(self.cables, self._costs, strict=True)
            ],
            "hosts": [{"name": f"h{dpid}", "switch": f"s{dpid}", "port": HOST_PORT} for dpid in self.dpids],
            "servers": [
                {"name": f"nfv{dpid}", "switch": f"s{dpid}", "port": SERVER_PORT, "functions": ["firewall"], "cost": 10}
                for dpid in self.servers
            ],
        }

    def requests(self, receivers: int, **terms: Any) -> Iterator[dict[str, Any]]:
        """Without end. Each bound is 1.3 times the least that could be met, and 10 ms for a way round a failure."""
        for number in range(1 << 24):
            source, *others = self._random.sample(self.dpids, receivers + 1)
            least_ms = max(min(ms[source] + ms[dpid] for ms in self._from_server.values()) for dpid in others)
            yield {
                "group": "239.{}.{}.{}".format(*number.to_bytes(3)),
                "source": f"h{source}",
                "chain": ["firewall"],
                "receivers": [f"h{dpid}" for dpid in others],
                "delay_bound_ms": round(1.3 * least_ms + 10, 1),
                "algorithm": "pa",
                **terms,
            }
