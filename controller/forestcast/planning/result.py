"""A plan: one delay-bounded tree in the stage graph, as plain data."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import networkx


@dataclass(frozen=True, slots=True)
class Hop:
    """One crossing of a link between switches, after `stage` functions."""

    tail: str
    head: str
    stage: int
    delay_ms: float
    cost: float
    tail_port: int | None = None
    head_port: int | None = None


@dataclass(frozen=True, slots=True)
class Visit:
    """One pass through a server, which takes the stream from one stage to a later one."""

    server: str
    switch: str
    stage_in: int
    stage_out: int


@dataclass(frozen=True, slots=True)
class Delivery:
    """How one receiver is served. `servers` are those on its path, in order."""

    name: str
    delay_ms: float
    bound_ms: float
    path: tuple[str, ...]
    servers: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Plan:
    """Each (switch, stage) is entered once: by a hop, by a visit, or from the source."""

    algorithm: str
    cost: float
    links: tuple[Hop, ...]
    visits: tuple[Visit, ...]
    receivers: tuple[Delivery, ...]
    lower_bound: float | None = None
    optimal: bool | None = None

    @property
    def servers(self) -> tuple[str, ...]:
        return tuple(visit.server for visit in self.visits)

    @property
    def max_delay_ms(self) -> float:
        return max((receiver.delay_ms for receiver in self.receivers), default=0.0)

    def to_dict(self) -> dict[str, Any]:
        """The plan as the API and `forestcast plan --json` give it."""
        proof = {} if self.optimal is None else {"lower_bound": self.lower_bound, "optimal": self.optimal}
        return {
            "algorithm": self.algorithm,
            "cost": self.cost,
            "max_delay_ms": self.max_delay_ms,
            "servers": list(self.servers),
            "links": [_hop_to_dict(hop) for hop in self.links],
            "receivers": [
                {
                    "name": r.name,
                    "delay_ms": r.delay_ms,
                    "bound_ms": r.bound_ms,
                    "path": list(r.path),
                    "servers": list(r.servers),
                }
                for r in self.receivers
            ],
            **proof,
        }

    def to_networkx(self) -> "networkx.DiGraph":
        """The tree on (switch, stage) nodes. A link has `delay_ms` and `cost`; a pass through a server has `server`."""
        import networkx

        graph = networkx.DiGraph(algorithm=self.algorithm, cost=self.cost)
        for hop in self.links:
            graph.add_edge((hop.tail, hop.stage), (hop.head, hop.stage), delay_ms=hop.delay_ms, cost=hop.cost)
        for visit in self.visits:
            graph.add_edge((visit.switch, visit.stage_in), (visit.switch, visit.stage_out), server=visit.server)
        return graph


def _hop_to_dict(hop: Hop) -> dict[str, Any]:
    ports = {} if hop.tail_port is None else {"from_port": hop.tail_port, "to_port": hop.head_port}
    return {"from": hop.tail, "to": hop.head, "stage": hop.stage, **ports}
