"""From a network and a request to a checked plan, by any of the algorithms."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from forestcast.network.model import Link, Network
from forestcast.planning.admission import quotas_of, usable_graph, within
from forestcast.planning.ca import ca
from forestcast.planning.checker import check
from forestcast.planning.graft import graft
from forestcast.planning.graph import cost_of
from forestcast.planning.limits import Limits
from forestcast.planning.pa import pa
from forestcast.planning.problem import resolve
from forestcast.planning.request import Request, parse_request
from forestcast.planning.result import Plan
from forestcast.planning.stages import StageGraph


def plan(network: Network, request: Request | Mapping[str, Any], *, limits: Limits | None = None) -> Plan:
    """A cheap tree that takes the stream through the chain to every receiver under its bound."""
    request, limits = parse_request(request), limits or Limits()
    problem = resolve(network, request)
    stages = StageGraph(problem)
    quotas = quotas_of(stages, limits)
    graph = usable_graph(stages, limits, quotas)
    heuristics = {"pa": [pa], "ca": [ca]}.get(request.algorithm, [pa, ca])
    trees = [within(stages, graph, quotas, partial(solve, entries=stages.entries)) for solve in heuristics]
    result = stages.to_plan(request.algorithm, min(trees, key=partial(cost_of, graph)))
    check(problem, result, limits)
    return result


def warm_up() -> None:
    """Compile the kernels, or load them from the cache, so that the first real plan is as quick as the rest."""
    network = Network(links=(Link("a", "b", 1), Link("b", "c", 1), Link("a", "c", 1)))
    request = {"source": "a", "receivers": ["b", "c"], "delay_bound_ms": 3}
    graft(network, request, plan(network, request))
