"""`forestcast plan`: the planner on its own, with no switch and no root."""

import time
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from forestcast.cli import options
from forestcast.cli.output import Cell, ms, number, print_json, table, waiting
from forestcast.cli.report import PlanDict, is_late, print_plan, remarks
from forestcast.errors import InvalidInput
from forestcast.planning.algorithms import ALGORITHMS, SESSION_ALGORITHMS

if TYPE_CHECKING:
    from forestcast.network.model import Network
    from forestcast.planning.request import Request

_COMPARE_TIME_LIMIT_S = 10


def plan(
    network: options.NetworkName,
    request: Annotated[
        str | None,
        Argument(metavar="REQUEST", help="A YAML or JSON file, or - for standard input. Default: NETWORK's own."),
    ] = None,
    source: options.Source = None,
    receivers: options.Receivers = None,
    chain: options.Chain = None,
    servers: options.Servers = None,
    bound: options.Bound = None,
    algorithm: options.OfflineAlgorithm = None,
    protection: options.Protection = None,
    effort: Annotated[str | None, Option(metavar="N", help="Scale the work that refine does.")] = None,
    seed: Annotated[str | None, Option(metavar="N", help="Seed refine.")] = None,
    time_limit: Annotated[str | None, Option(metavar="SECONDS", help="Stop exact after this long.")] = None,
    default_delay_ms: options.DefaultDelay = None,
    compare: Annotated[bool, Option("--compare", help="Set every algorithm side by side.")] = False,
    draw: Annotated[str | None, Option(metavar="FILE", help="Also draw the plan, as .png, .svg or .pdf.")] = None,
    as_json: options.Json = False,
) -> None:
    """Plan a request offline, on a network file.

    Options take the place of the request's own values.
    """
    import forestcast
    from forestcast.cli.draw import check_can_draw, draw_plans
    from forestcast.network.load import load_network, request_file_of

    if compare and algorithm:
        raise InvalidInput("give --compare or --algorithm, not both")
    if draw is not None:
        check_can_draw(draw)
    loaded = load_network(network, default_delay_ms=default_delay_ms)
    who = options.given(source=source, receivers=receivers, chain=chain, servers=servers)
    how = options.given(delay_bound_ms=bound, algorithm=algorithm, effort=effort, seed=seed, time_limit_s=time_limit)
    how |= options.given(protection=protection)
    file = request or request_file_of(network)
    if file is None:
        start = [] if servers or chain else ["source"]
        endpoints = [host.name for host in loaded.hosts] + [switch.name for switch in loaded.switches]
        options.require(who | how, [*start, "receivers", "delay_bound_ms"], endpoints)
    wanted = options.read_request(file, who | how)

    with waiting("Planning. The first run after an install also compiles the planner."):
        plans = _compare(loaded, wanted) if compare else [forestcast.plan(loaded, wanted).to_dict()]
    if draw is not None:  # Before the text, whose reader may be `head`, which would end us early.
        draw_plans(loaded, plans, draw)
    if as_json:
        print_json({"plans": plans} if compare else plans[0])
    elif compare:
        _print_comparison(plans)
    else:
        print_plan(plans[0])


def _compare(network: "Network", request: "Request") -> list[dict[str, Any]]:
    import forestcast

    if "time_limit_s" not in request.model_fields_set:
        request = request.model_copy(update={"time_limit_s": _COMPARE_TIME_LIMIT_S})
    # `emcf` would not refuse an infeasible request.
    forestcast.plan(network, request.model_copy(update={"algorithm": "ca"}))
    _load_kernels()
    plans = []
    for algorithm in ALGORITHMS if request.protection == "none" else SESSION_ALGORITHMS:
        started = time.perf_counter()
        planned = forestcast.plan(network, request.model_copy(update={"algorithm": algorithm}))
        plans.append(planned.to_dict() | {"time_ms": round((time.perf_counter() - started) * 1e3, 3)})
    return plans


def _load_kernels() -> None:
    """Run each algorithm on a small case, so that compiling or loading it is no part of its time."""
    import forestcast
    from forestcast.planning.planner import warm_up

    warm_up()
    links = [{"a": a, "b": b, "delay_ms": 1} for a, b in ("ab", "bc", "cd", "da")]
    ring = forestcast.load_network({"links": links})
    for algorithm in ALGORITHMS:
        forestcast.plan(ring, {"source": "a", "receivers": ["c", "d"], "delay_bound_ms": 4, "algorithm": algorithm})


def _print_comparison(plans: list[dict[str, Any]]) -> None:
    best = min(plan["cost"] for plan in plans if not any(map(is_late, plan["receivers"])))

    def row(plan: PlanDict) -> list[Cell]:
        return [
            plan["algorithm"],
            number(plan["cost"]),
            f"{plan['cost'] / best - 1:+.1%}" if best else "-",
            ms(plan["max_delay_ms"]),
            str(len(plan["links"])),
            str(len(plan["servers"])),
            f"{plan['time_ms']:.1f}",
            (", ".join(remarks(plan)), "red" if any(map(is_late, plan["receivers"])) else ""),
        ]

    columns = ("Algorithm", ">Cost", ">Over best", ">Max delay ms", ">Links", ">Servers", ">Time ms", "")
    table(columns, map(row, plans))
