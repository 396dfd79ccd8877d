"""Planning as the controller needs it: with headroom, and making the best of a network that cannot serve everyone.

A job runs in a worker process, which is the only place where the planner is imported.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

from forestcast.control.sessions.model import NO_PLAN
from forestcast.errors import Infeasible, Unavailable, Unserved
from forestcast.network.model import Host, Network, Server
from forestcast.planning.limits import Limits
from forestcast.planning.request import Receiver, Request
from forestcast.planning.result import Plan

_HAIR_MS = 1e-6
"""Bounds are strict, so a target must be this much over a delay to admit it."""


@dataclass(frozen=True, slots=True)
class Outcome:
    plan: Plan
    unserved: Mapping[str, str]
    """Why each receiver that is not in the plan was left out."""


@dataclass(frozen=True, slots=True)
class PlanJob:
    """Plan for `bounds`, keeping the paths of `previous` that still serve if that leaves a way to the others.

    A receiver that cannot be served in time fails the job if it is `required`. Any other gets the stream as early as
    it can be had, or is left out if nothing reaches it.
    """

    request: Request
    bounds: Mapping[str, float]
    hosts: tuple[Host, ...]
    servers: tuple[Server, ...]
    required: frozenset[str]
    headroom_ms: float
    limits: Limits
    shortages: Mapping[tuple[str, int] | str, str]
    """Each of the limits in words, by (switch, port) or by switch."""
    previous: Plan | None
    delays_ms: Mapping[str, float]
    """Today's delays along the paths of `previous`. For a protected receiver, its worst."""

    def run(self, fabric: Network) -> Outcome:
        from forestcast.planning.graft import graft
        from forestcast.planning.planner import plan

        network = replace(fabric, hosts=self.hosts, servers=self.servers)
        targets = {name: self._first_target(name) for name in self.bounds}
        unserved: dict[str, str] = {}
        while targets:
            request = self.aimed_at(targets)
            stuck: tuple[Unserved, ...] = ()
            if self.previous is not None:
                try:
                    grafted = graft(network, request, self.previous, limits=self.limits)
                    return Outcome(self._with_true_bounds(grafted), unserved)
                except Infeasible as refusal:
                    stuck = refusal.receivers
            try:
                return Outcome(self._with_true_bounds(plan(network, request, limits=self.limits)), unserved)
            except Infeasible as refusal:
                # A receiver that only a fresh plan cannot reach lies past a frozen switch, and can keep its path.
                # If there are only such, the kept paths stay, and the stuck receivers take what these allow.
                names = {receiver.name for receiver in stuck}
                failed = [r for r in refusal.receivers if r.name in names] or [
                    r for r in stuck if self._can_yield(r, targets)
                ]
                self._relax(network, failed or list(refusal.receivers), targets, unserved)
        return Outcome(replace(NO_PLAN, algorithm=self.request.algorithm), unserved)

    def _first_target(self, name: str) -> float:
        """Headroom is for new paths. A path that is under its bound is never moved for the lack of it."""
        bound_ms, now_ms = self.bounds[name], self.delays_ms.get(name, self.bounds[name])
        target_ms = max(bound_ms - self.headroom_ms, bound_ms / 2)
        return min(max(target_ms, now_ms + _HAIR_MS), bound_ms) if now_ms < bound_ms else target_ms

    def _can_yield(self, receiver: Unserved, targets: Mapping[str, float]) -> bool:
        """Whether the receiver may be served late or not at all, or has headroom to give up that would help."""
        name, least_ms = receiver.name, receiver.least_delay_ms
        return name not in self.required or (least_ms is not None and targets[name] <= least_ms < self.bounds[name])

    def _relax(
        self, network: Network, failed: list[Unserved], targets: dict[str, float], unserved: dict[str, str]
    ) -> None:
        """Loosen or drop the target of each receiver that failed. Each can be loosened at most three times."""
        hopeless = []
        for receiver in failed:
            name, least_ms, bound_ms = receiver.name, receiver.least_delay_ms, self.bounds[receiver.name]
            if least_ms is None:
                target_ms = 0.0
            elif least_ms < bound_ms:
                halfway_ms = (least_ms + bound_ms) / 2
                target_ms = halfway_ms if targets[name] <= least_ms < halfway_ms - _HAIR_MS else bound_ms
            elif name in self.required:
                target_ms = 0.0
            else:
                target_ms = least_ms + max(self.headroom_ms, _HAIR_MS)
            if target_ms <= targets[name] and name in self.delays_ms and name not in self.required:
                target_ms = self.delays_ms[name] + _HAIR_MS  # The late path that it has is better than none.
            if target_ms > targets[name]:
                targets[name] = target_ms
            else:
                hopeless.append(Unserved(name, bound_ms, least_ms))
        if not hopeless:
            return

        frozen, full = self._obstacles(network, hopeless)
        if refused := [receiver for receiver in hopeless if receiver.name in self.required]:
            if frozen and not full:
                raise Unavailable("; ".join(frozen))
            raise Infeasible(refused, full)
        for receiver in hopeless:
            del targets[receiver.name]
            unserved[receiver.name] = "; ".join([*frozen, *full]) or "no working path reaches it"

    def _obstacles(self, network: Network, hopeless: list[Unserved]) -> tuple[list[str], list[str]]:
        """The unwritable switches and the shortages on the way that these receivers would take were there none."""
        from forestcast.planning.planner import plan

        targets = {receiver.name: receiver.bound_ms for receiver in hopeless}
        free = None
        while self.shortages and targets and free is None:
            try:
                free = plan(
                    network, self.aimed_at(targets).model_copy(update={"algorithm": "ca", "protection": "none"})
                )
            except Infeasible as refusal:
                for receiver in refusal.receivers:
                    del targets[receiver.name]
        if free is None:
            return [], []
        source = next(host.switch for host in self.hosts if host.name == self.request.source)
        nodes = Counter([source, *(hop.head for hop in free.links), *(visit.switch for visit in free.visits)])
        crossings = Counter((hop.tail, hop.tail_port or 0) for hop in free.links)
        full = [self.shortages[key] for key, n in crossings.items() if n > self.limits.crossings.get(key, n)]
        full += [self.shortages[name] for name, n in nodes.items() if n > self.limits.nodes.get(name, n)]
        return [self.shortages[name] for name in nodes if name in self.limits.frozen], full

    def aimed_at(self, targets: Mapping[str, float]) -> Request:
        receivers = tuple(Receiver.model_construct(host=name, delay_bound_ms=ms) for name, ms in targets.items())
        return self.request.model_copy(update={"receivers": receivers})

    def _with_true_bounds(self, plan: Plan) -> Plan:
        receivers = tuple(replace(receiver, bound_ms=self.bounds[receiver.name]) for receiver in plan.receivers)
        return replace(plan, receivers=receivers)
