"""From a network and a request to a checked plan, by any of the algorithms."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from forestcast.errors import Infeasible
from forestcast.network.model import Link, Network
from forestcast.planning.admission import Quota, allotted, overdrawn, quotas_of, usable_graph, within
from forestcast.planning.bandwidth import shortages_of, with_bottlenecks
from forestcast.planning.ca import ca
from forestcast.planning.checker import check
from forestcast.planning.compiled import Array
from forestcast.planning.emcf import emcf
from forestcast.planning.graft import graft
from forestcast.planning.graph import Graph, cost_of
from forestcast.planning.limits import Limits
from forestcast.planning.pa import pa
from forestcast.planning.problem import resolve
from forestcast.planning.refine import refine
from forestcast.planning.request import Request, parse_request
from forestcast.planning.result import Plan
from forestcast.planning.stages import StageGraph, tidy

_CONSTRUCTIONS = {"pa": pa, "ca": ca, "emcf": emcf}


def plan(network: Any, request: Request | Mapping[str, Any], *, limits: Limits | None = None) -> Plan:
    """A cheap tree that takes the stream through the chain to every receiver, under its bound and within `limits`.

    `network` is a `Network`, or anything that `load_network` takes.
    `limits` says what a shared network has left. Without it the network is taken to be empty, and the request's
    bandwidth must fit the capacities of its links and servers.

    Raises InvalidInput for a wrong request. Raises Infeasible, naming each receiver that cannot be served and the
    least delay that it could have. The same input gives the same plan, unless `exact` runs out of time.
    """
    if not isinstance(network, Network):
        from forestcast.network.load import load_network  # The controller's workers need no readers.

        network = load_network(network)
    started, request = time.monotonic(), parse_request(request)
    mbps, limits = request.bandwidth_mbps if limits is None else None, limits or Limits()
    problem, timely = resolve(network, request), request.algorithm != "emcf"
    stages = StageGraph(problem, timely=timely)
    shortages = list(shortages_of(stages, mbps)) if mbps else []
    quotas = quotas_of(stages, limits) + [shortage.quota for shortage in shortages]
    try:
        result = _solved(stages, usable_graph(stages, limits, quotas), quotas, request, started)
    except Infeasible as refusal:
        if not mbps:
            raise
        raise with_bottlenecks(refusal, stages, shortages, mbps) from None
    check(problem, result, limits, timely=timely, bandwidth_mbps=mbps)
    return result


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that the first real plan is as quick as the rest."""
    network = Network(links=(Link("a", "b", 1), Link("b", "c", 1), Link("a", "c", 1)))
    request = {"source": "a", "receivers": ["b", "c"], "delay_bound_ms": 3}
    graft(network, request, plan(network, request))


def _solved(stages: StageGraph, graph: Graph, quotas: list[Quota], request: Request, started: float) -> Plan:
    if not stages.problem.receivers:
        return Plan(request.algorithm, 0, (), (), ())
    if request.algorithm in _CONSTRUCTIONS:
        return stages.to_plan(request.algorithm, _constructed(stages, graph, quotas, request.algorithm))
    if request.algorithm == "refine":
        return stages.to_plan("refine", _refined(stages, graph, quotas, request))
    from forestcast.planning.exact import exact  # HiGHS is loaded only by those who use it.

    proof = exact(graph, quotas, _refined(stages, graph, quotas, request), started + request.time_limit_s)
    result = stages.to_plan("exact", proof.parents)
    gap = cost_of(graph, proof.parents) - proof.lower_bound
    return replace(result, lower_bound=tidy(result.cost - gap), optimal=proof.optimal)


def _constructed(stages: StageGraph, graph: Graph, quotas: list[Quota], algorithm: str) -> Array:
    return within(stages, graph, quotas, partial(_CONSTRUCTIONS[algorithm], entries=stages.entries))


def _refined(stages: StageGraph, graph: Graph, quotas: list[Quota], request: Request) -> Array:
    starts = [_constructed(stages, graph, quotas, "pa")]
    with suppress(Infeasible):  # Its search for a way to keep to the quotas was cut short.
        starts.append(_constructed(stages, graph, quotas, "ca"))
    start = min(starts, key=partial(cost_of, graph))
    parents = refine(graph, start, request.effort, request.seed)
    if overdrawn(quotas, parents):
        return refine(allotted(graph, quotas, start, parents), start, request.effort, request.seed)
    return parents
