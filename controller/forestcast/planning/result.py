"""A plan: one delay-bounded tree in the stage graph, as plain data."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

from forestcast.errors import Unprotected

if TYPE_CHECKING:
    import networkx

Stop = Literal["time_limit", "size_limit", "solver_error"]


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
class Detour:
    """The way round one crossing, from its tail to its head, that the stream takes while the link is down."""

    hop: Hop
    links: tuple[Hop, ...]

    @property
    def delay_ms(self) -> float:
        return sum(link.delay_ms for link in self.links)


@dataclass(frozen=True, slots=True)
class Delivery:
    """How one receiver is served. `servers` are those on its path, in order."""

    name: str
    delay_ms: float
    bound_ms: float
    path: tuple[str, ...]
    servers: tuple[str, ...] = ()
    worst_delay_ms: float | None = None
    """Its greatest delay under any one link's failure. None if one would cut it off, or the plan has no protection."""
    weak_link: tuple[str, str] | None = None
    """The link whose failure is worst for it."""
    gap: str | None = None
    """Why that link has no detour, if it has none."""

    @property
    def protected(self) -> bool:
        return self.worst_delay_ms is not None and self.worst_delay_ms < self.bound_ms

    @property
    def exposure(self) -> Unprotected | None:
        """Why it is not protected, in a plan with protection."""
        if self.protected or not (self.weak_link or self.gap):
            return None
        return Unprotected(self.name, self.bound_ms, self.worst_delay_ms, self.weak_link, self.gap)


@dataclass(frozen=True, slots=True)
class Plan:
    """Each (switch, stage) is entered once: by a hop, by a visit, or from the source."""

    algorithm: str
    cost: float
    links: tuple[Hop, ...]
    visits: tuple[Visit, ...]
    receivers: tuple[Delivery, ...]
    lower_bound: float | None = None
    """No plan for the same request costs less. Only from `refine` and `exact`, and only until the plan is edited."""
    optimal: bool | None = None
    detours: tuple[Detour, ...] | None = None
    """None unless the request asks for protection."""
    stopped_by: Stop | None = None
    """Why `exact` ended without a proof."""

    @property
    def servers(self) -> tuple[str, ...]:
        return tuple(visit.server for visit in self.visits)

    @property
    def max_delay_ms(self) -> float:
        return max((receiver.delay_ms for receiver in self.receivers), default=0.0)

    @property
    def all_links(self) -> tuple[Hop, ...]:
        """Those of the tree, and then those of its detours."""
        return self.links + tuple(hop for detour in self.detours or () for hop in detour.links)

    @property
    def longest_ms(self) -> float:
        """No packet is on its way for longer, even by detours."""
        return self.max_delay_ms + (sum(detour.delay_ms for detour in self.detours) if self.detours else 0)

    def without_proof(self) -> "Plan":
        return replace(self, lower_bound=None, optimal=None, stopped_by=None)

    def to_dict(self) -> dict[str, Any]:
        """The plan as the API and `forestcast plan --json` give it."""
        proof = {} if self.optimal is None else {"lower_bound": self.lower_bound, "optimal": self.optimal}
        detours = {} if self.detours is None else {"detours": list(map(_detour_to_dict, self.detours))}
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
                    **(_protection_to_dict(r) if detours else {}),
                }
                for r in self.receivers
            ],
            **proof,
            **({"stopped_by": self.stopped_by} if self.stopped_by else {}),
            **detours,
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


def _detour_to_dict(detour: Detour) -> dict[str, Any]:
    links = list(map(_hop_to_dict, detour.links))
    return {**_hop_to_dict(detour.hop), "delay_ms": float(f"{detour.delay_ms:.14g}"), "links": links}


def _protection_to_dict(receiver: Delivery) -> dict[str, Any]:
    why = {"unprotected_because": exposure.reason} if (exposure := receiver.exposure) else {}
    return {"protected": receiver.protected, "worst_delay_ms": receiver.worst_delay_ms, **why}
