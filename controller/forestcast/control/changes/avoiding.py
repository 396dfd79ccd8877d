"""Planning round what has been observed: queues, lossy or narrow links, and what a stream has itself overloaded.

Like `jobs.py`, this runs in a worker process.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

from forestcast.control.changes.jobs import Outcome, PlanJob
from forestcast.errors import Infeasible, Unavailable
from forestcast.network.model import Link, Network
from forestcast.planning.algorithms import ALGORITHMS
from forestcast.planning.result import Plan

Way = tuple[str, int]
"""One direction of a link: the switch and the port by which packets leave."""

_MOST_GUESSES = 3


@dataclass(frozen=True, slots=True)
class Hazards:
    queues_ms: Mapping[Way, float] = field(default_factory=dict)
    losses: Mapping[Way, float] = field(default_factory=dict)
    """The share of this stream that each would lose."""
    shunned: frozenset[Way | str] = frozenset()
    """Links and servers to use only for a receiver that nothing else reaches, or that must be timely."""

    def __bool__(self) -> bool:
        return bool(self.queues_ms or self.losses or self.shunned)


@dataclass(frozen=True, slots=True)
class AvoidingJob(PlanJob):
    """Each receiver gets a timely path with no lossy link if there is one. Some of the stream is better than none."""

    hazards: Hazards
    unharmed: frozenset[str]
    """The receivers to whom `previous` gives such a path already."""

    def run(self, fabric: Network) -> Outcome:
        job, losses, shunned = self, self.hazards.losses, self.hazards.shunned
        worst = frozenset(way for way, share in losses.items() if share > max(losses.values()) / 2)
        for lossy in dict.fromkeys([frozenset(losses), worst] if losses else []):
            outcome = _plan(replace(_without(job, lossy | shunned), required=frozenset()), fabric)
            if len(_timely(outcome.plan)) == len(self.bounds):
                return outcome
            job = _keeping(job, outcome.plan)
        if shunned:
            with suppress(Infeasible, Unavailable):
                if not (outcome := _plan(_without(job, shunned), fabric)).unserved:
                    return outcome
                job = _keeping(job, outcome.plan)
        return _plan(job, fabric)


def _timely(plan: Plan) -> dict[str, float]:
    return {receiver.name: receiver.delay_ms for receiver in plan.receivers if receiver.delay_ms < receiver.bound_ms}


def _keeping(job: AvoidingJob, plan: Plan) -> AvoidingJob:
    """Go on from a plan that has helped someone. One that has not is no reason to move the others."""
    if (timely := _timely(plan)).keys() <= job.unharmed:
        return job
    return replace(job, previous=plan, delays_ms={**job.delays_ms, **timely}, unharmed=frozenset(timely))


def _without(job: AvoidingJob, avoided: Collection[Way | str]) -> AvoidingJob:
    ways = [one for one in avoided if not isinstance(one, str)]
    names = job.request.servers and tuple(name for name in job.request.servers if name not in avoided)
    return replace(
        job,
        request=job.request.model_copy(update={"servers": names}),
        servers=tuple(server for server in job.servers if server.name not in avoided),
        limits=replace(job.limits, crossings={**job.limits.crossings, **dict.fromkeys(ways, 0)}),
        shortages={**job.shortages, **{way: f"port {way[1]} of switch {way[0]} is avoided" for way in ways}},
    )


def _plan(job: AvoidingJob, fabric: Network) -> Outcome:
    """A queue delays one direction, and the planner knows one delay for a link. So a link counts with its queue only
    once a plan has crossed it that way, and a link that is full one way stays usable the other."""
    queues_ms = job.hazards.queues_ms
    felt = _crossed(job.previous) & queues_ms.keys() if job.previous else set()
    for _ in range(0 if ALGORITHMS[job.request.algorithm].slow else _MOST_GUESSES):
        outcome = PlanJob.run(job, _slowed(fabric, {way: queues_ms[way] for way in felt}))
        if not (more := (_crossed(outcome.plan) & queues_ms.keys()) - felt):
            return outcome
        felt |= more
    return PlanJob.run(job, _slowed(fabric, queues_ms))


def _crossed(plan: Plan) -> set[Way]:
    return {(hop.tail, hop.tail_port or 0) for hop in plan.all_links}


def _slowed(fabric: Network, queues_ms: Mapping[Way, float]) -> Network:
    def slowed(link: Link) -> Link:
        queue_ms = max(queues_ms.get((link.a, link.a_port or 0), 0), queues_ms.get((link.b, link.b_port or 0), 0))
        return replace(link, delay_ms=link.delay_ms + queue_ms) if queue_ms else link

    return replace(fabric, links=tuple(map(slowed, fabric.links))) if queues_ms else fabric
