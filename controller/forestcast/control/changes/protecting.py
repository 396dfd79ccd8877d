"""Planning for a session with protection. Like `jobs.py`, this runs in a worker process."""

from contextlib import suppress
from dataclasses import dataclass, replace

from forestcast.control.changes.jobs import Outcome, PlanJob
from forestcast.errors import Infeasible, Unavailable, Unserved
from forestcast.network.model import Network
from forestcast.planning.algorithms import ALGORITHMS


@dataclass(frozen=True, slots=True)
class ProtectingJob:
    """Protect whom it can, and fail only for those in `required`: the stream without a detour is better than none.

    Headroom is given up where that protects more receivers, and kept paths only for one that is required.
    """

    job: PlanJob
    required: frozenset[str]

    def run(self, fabric: Network) -> Outcome:
        job = _with(self.job, protection="best_effort")
        best = job.run(fabric)
        job = replace(job, headroom_ms=0)
        if ALGORITHMS[job.request.algorithm].slow:
            job = _with(job, algorithm="pa")
        if self.job.headroom_ms and _exposed(best):
            best = self._better(best, replace(job, previous=best.plan), fabric)
        if self.required & _exposed(best):
            best = self._better(best, replace(job, previous=None), fabric)
        if refused := self.required & _exposed(best):
            raise self._refusal(best, refused, job, fabric)
        return best

    def _better(self, best: Outcome, job: PlanJob, fabric: Network) -> Outcome:
        def shortfall(outcome: Outcome) -> tuple[int, ...]:
            exposed = _exposed(outcome)
            return len(outcome.unserved), len(exposed & self.required), len(exposed)

        with suppress(Infeasible, Unavailable):
            return min(best, job.run(fabric), key=shortfall)
        return best

    def _refusal(self, best: Outcome, refused: frozenset[str], job: PlanJob, fabric: Network) -> Infeasible:
        """With the least worst-case delay that each could have with the network to themselves, if that is too much."""
        from forestcast.planning.planner import plan

        found: dict[str, Unserved] = {r.name: r.exposure for r in best.plan.receivers if r.exposure}
        request = _with(job, protection="required").aimed_at({name: job.bounds[name] for name in sorted(refused)})
        try:
            plan(replace(fabric, hosts=job.hosts, servers=job.servers), request, limits=job.limits)
        except Infeasible as alone:
            found.update((receiver.name, receiver) for receiver in alone.receivers)
        return Infeasible([found[name] for name in job.bounds if name in refused])


def _with(job: PlanJob, **changes: str) -> PlanJob:
    return replace(job, request=job.request.model_copy(update=changes))


def _exposed(outcome: Outcome) -> set[str]:
    return {receiver.name for receiver in outcome.plan.receivers if receiver.exposure}
