"""A session's tree hop by hop: what each rule has counted, and where packets are lost or late."""

from collections import defaultdict

from forestcast.control.fabric.conditions import percent
from forestcast.control.fabric.topology import Topology
from forestcast.control.observation.counters import Counters
from forestcast.control.observation.paths import Meeting, Paths
from forestcast.control.policy import Policy
from forestcast.control.sessions.culprits import excesses
from forestcast.control.sessions.model import Layout, Session
from forestcast.control.sessions.registry import Registry
from forestcast.control.sessions.status import Status
from forestcast.control.sessions.views import TraceHop, TraceReceiver, TraceView
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import Place
from forestcast.rules.tree import Node, compile_rules

LOOK_S = 1.2
"""Between the two readings. Open vSwitch refreshes its counters twice a second."""
_TRIES = 3
_LEAST_TO_MISS = 5


class Tracer:
    """It owns no state."""

    def __init__(
        self, loop: Loop, topology: Topology, registry: Registry, status: Status, paths: Paths, policy: Policy
    ) -> None:
        self._loop, self._topology, self._registry, self._status = loop, topology, registry, status
        self._paths, self._threshold, self._counters = paths, policy.loss_threshold, Counters(topology.switches)

    async def trace(self, session_id: str) -> TraceView:
        for _ in range(_TRIES):
            session = self._registry.get(session_id)
            layout = session.layout
            before = await self._count(session, layout)
            await self._loop.sleep(LOOK_S)
            after = await self._count(session, layout)
            if self._registry.get(session_id).layout.tree == layout.tree:
                return self._describe(session, before, after)
        unknown: list[int | None] = [None] * len(session.layout.tree.nodes)
        return self._describe(session, unknown, unknown)

    async def _count(self, session: Session, layout: Layout) -> list[int | None]:
        reads = {dpid: self._loop.spawn(self._counters.of_session(dpid, session)) for dpid in layout.rules}
        flows = {dpid: (await read).flows for dpid, read in reads.items()}
        rules = compile_rules(layout.tree)[: len(layout.tree.nodes)]
        return [flows[rule.dpid][rule.match][0] if rule.match in flows[rule.dpid] else None for rule in rules]

    def _describe(self, session: Session, before: list[int | None], after: list[int | None]) -> TraceView:
        view, layout, steps = self._status.view(session), session.layout, self._paths.steps(session)
        nodes, totals, exits = layout.tree.nodes, self._paths.totals(session, steps), self._paths.exits(session)
        grown = [None if old is None or new is None else new - old for old, new in zip(before, after, strict=True)]
        receivers: dict[int, list[TraceReceiver]] = defaultdict(list)
        faults: list[list[str]] = [self._losses(session, node, step) for node, step in zip(nodes, steps, strict=True)]
        port_losses = self._paths.port_losses(session)
        for name, index in exits.items():
            delay_ms = totals[index].delay_ms + session.demand.hosts[name].delay_ms
            bound_ms = session.demand.bounds[name]
            loss = round(port_losses.get(name, 0), 6)
            receivers[index].append({"name": name, "delay_ms": round(delay_ms, 6), "bound_ms": bound_ms, "loss": loss})
            for excess in excesses(layout, self._topology, index)[:1] if delay_ms >= bound_ms else ():
                faults[excess.node] += [f"late: {excess.words}"]
        hops: list[TraceHop] = []
        for index, (node, step) in enumerate(zip(nodes, steps, strict=True)):
            if node.parent is not None and grown[index] == 0 and (grown[node.parent] or 0) >= _LEAST_TO_MISS:
                faults[index] += ["lost: the stream stops here"]
            hops.append(
                {
                    "parent": node.parent,
                    "switch": self._topology.switches[node.dpid].name,
                    "in_port": node.in_port,
                    "stage": node.stage,
                    "server": node.server,
                    "packets": after[index],
                    "flowing": None if (count := grown[index]) is None else count > 0,
                    "delay_ms": round(step.delay_ms, 6),
                    "queueing_ms": round(step.queueing_ms, 6),
                    "total_ms": round(totals[index].delay_ms, 6),
                    "loss": round(step.loss, 6),
                    "faults": list(dict.fromkeys(faults[index])),
                    "receivers": receivers[index],
                }
            )
        return {
            "id": session.id,
            "state": view["state"],
            "source": session.demand.source.name,
            "group": session.group,
            "hops": hops,
            "problems": view["problems"],
            "notices": view["notices"],
        }

    def _losses(self, session: Session, node: Node, step: Meeting) -> list[str]:
        if step.loss <= self._threshold:
            return []
        if node.parent is None:
            return [f"lost: the policer drops {percent(step.loss)}"]
        if node.server:
            return [f"lost: server {node.server} returns none of it"]
        end = Place(session.layout.tree.nodes[node.parent].dpid, node.parent_port)
        if end not in self._topology.spans:
            return ["lost: the link is down"]
        why = self._topology.conditions.why_lossy(session.demand.stream, end, node.stage)
        return [f"lost: the link {why or f'loses {percent(step.loss)} of its packets'}"]
