"""From a network and a request to a checked plan, by any of the algorithms."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from forestcast.errors import Infeasible, InvalidInput, Unprotected
from forestcast.network.model import Link, Network
from forestcast.planning.admission import quotas_of, usable_graph
from forestcast.planning.algorithms import ALGORITHMS
from forestcast.planning.bandwidth import check_receivers, shortages_of, with_bottlenecks
from forestcast.planning.checker import check
from forestcast.planning.graft import graft
from forestcast.planning.graph import cost_of
from forestcast.planning.limits import Limits
from forestcast.planning.problem import resolve
from forestcast.planning.protection.checker import check_protection
from forestcast.planning.protection.protect import protect
from forestcast.planning.refine import load_kernels
from forestcast.planning.request import Request, parse_request
from forestcast.planning.result import Plan
from forestcast.planning.stages import StageGraph, tidy
from forestcast.planning.task import Task


def plan(network: Any, request: Request | Mapping[str, Any] | None = None, *, limits: Limits | None = None) -> Plan:
    """A cheap tree that takes the stream through the chain to every receiver, under its bound and within `limits`.

    `network` is a `Network`, or anything that `load_network` takes. A file or a name may bring a request of its
    own, as a SteinLib file does; `request` may then be left out, or name no receivers and only change that one.
    `limits` says what a shared network has left. Without it the network is taken to be empty, and the request's
    bandwidth must fit the capacities of its links, servers and receivers.

    Raises InvalidInput for a wrong request. Raises Infeasible, naming each receiver that cannot be served and the
    least delay that it could have. The same input gives the same plan, unless `exact` runs out of time.

    With `protection` the plan has detours, and `required` also refuses each receiver that is left unprotected.
    """
    if not isinstance(network, Network):
        from forestcast.network.load import load_network  # The controller's workers need no readers.
        from forestcast.planning.request_files import completed

        network, request = load_network(network), completed(request, network)
    if request is None:
        raise InvalidInput("give a request: only a file or a name can bring its own, which load_request also reads")
    started, request = time.monotonic(), parse_request(request)
    mbps, limits = request.bandwidth_mbps if limits is None else None, limits or Limits()
    problem, timely = resolve(network, request), ALGORITHMS[request.algorithm].keeps_bound
    if mbps:
        check_receivers(problem, mbps)
    stages = StageGraph(problem, timely=timely)
    shortages = list(shortages_of(stages, mbps)) if mbps else []
    quotas = quotas_of(stages, limits) + [shortage.quota for shortage in shortages]
    task = Task(request, stages, usable_graph(stages, limits, quotas), quotas, started + request.time_limit_s)
    try:
        result = _solved(task, limits, mbps)
    except Infeasible as refusal:
        if not mbps or isinstance(refusal.receivers[0], Unprotected):
            raise
        raise with_bottlenecks(refusal, stages, shortages, mbps) from None
    check(problem, result, limits, timely=timely, bandwidth_mbps=mbps)
    if request.protection != "none":
        check_protection(problem, result, limits, required=request.protection == "required", bandwidth_mbps=mbps)
    return result


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that the first real plan is as quick as the rest."""
    network = Network(links=(Link("a", "b", 1), Link("b", "c", 1), Link("a", "c", 1)))
    request = {"source": "a", "receivers": ["b", "c"], "delay_bound_ms": 3}
    graft(network, request, plan(network, request))
    plan(network, {**request, "delay_bound_ms": 2, "protection": "best_effort"})
    load_kernels(StageGraph(resolve(network, parse_request(request))).graph)


def _solved(task: Task, limits: Limits, mbps: float | None) -> Plan:
    name, protecting = task.request.algorithm, task.request.protection != "none"
    if not task.stages.problem.receivers:
        return Plan(name, 0, (), (), (), detours=() if protecting else None)
    solution = ALGORITHMS[name].solver()(task)
    if protecting:
        result = protect(task.stages, task.request, solution.parents, limits, task.quotas, mbps=mbps)
    else:
        result = task.stages.to_plan(name, solution.parents)
    if solution.lower_bound is None:
        return result
    cheapest = task.stages.to_plan(name, solution.parents) if protecting else result
    gap = cost_of(task.graph, solution.parents) - solution.lower_bound
    bound, optimal = tidy(cheapest.cost - gap), gap <= 0
    if protecting:
        # No protected tree costs less than the cheapest of all trees, so the bound stands. But a plan that leaves a
        # receiver unprotected is not proven best, since a costlier one may protect more.
        optimal = result.cost <= bound and all(receiver.protected for receiver in result.receivers)
        bound = min(bound, result.cost)
    return replace(result, lower_bound=bound, optimal=optimal, stopped_by=None if optimal else solution.stopped_by)
