"""Which links and servers make a receiver late."""

from typing import NamedTuple

from forestcast.control.fabric.topology import Topology
from forestcast.control.sessions.model import Layout

_LEAST_MS = 0.5


class Excess(NamedTuple):
    ms: float
    node: int
    """The index of the node that the link or server feeds."""
    words: str


def excesses(layout: Layout, topology: Topology, index: int) -> list[Excess]:
    """What takes longer than it should on the way to this node, the worst first."""
    nodes, found = layout.tree.nodes, []
    planned_ms = {(hop.head, hop.stage): hop.delay_ms for hop in layout.plan.links}
    while (parent := (node := nodes[index]).parent) is not None:
        head, span = topology.switches[node.dpid].name, topology.spans.get((nodes[parent].dpid, node.parent_port))
        if server := topology.inventory.servers.get(node.server or ""):
            now_ms = topology.conditions.server_delay_ms(server)
            words = f"server {server.name} takes {now_ms:.3g} ms, not the {server.delay_ms:g} that it is declared with"
            found.append(Excess(now_ms - server.delay_ms, index, words))
        elif span is not None and not node.server:
            name, least_ms = f"link {topology.switches[nodes[parent].dpid].name} to {head}", span.link.delay_ms
            then_ms = planned_ms.get((head, node.stage), least_ms)
            found.append(Excess(span.queueing_ms, index, f"{name} queues packets for {span.queueing_ms:.3g} ms"))
            found.append(Excess(least_ms - then_ms, index, f"{name} takes {least_ms:.3g} ms, not {then_ms:.3g}"))
        index = parent
    return sorted((excess for excess in found if excess.ms > _LEAST_MS), reverse=True)
