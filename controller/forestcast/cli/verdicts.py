"""What `forestcast demo` prints."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from forestcast.cli.output import Cell, count, ms, number, say, table
from forestcast.lab.drill import RATE_PPS, Drill, Survivor
from forestcast.lab.verdict import Outcome, Verdict
from forestcast.planning.request import Request


def print_request(request: Request, packets: int) -> None:
    chain = f" through {', '.join(request.chain)}" if request.chain else ""
    audience = f"to {count(len(request.receivers), 'receiver')}, under {number(request.delay_bound_ms)} ms"
    say()
    say((request.algorithm, "bold"), f": {count(packets, 'full-size packet')} from {request.source}{chain} {audience}")


def print_verdict(verdict: Verdict) -> None:
    say(f"Planned and installed in {verdict.create_ms:.0f} ms, at a cost of {number(verdict.planned_cost)}.")
    say()
    columns = ("Receiver", "Server", ">Planned ms", ">Median ms", ">99th ms", ">Bound ms", ">Lost", ">Duplicated")
    table(columns, map(_row, verdict.receivers))
    say()
    if faults := verdict.faults():
        _print_faults(faults)
        return
    say(("The promise held:", "bold green"), " each receiver got each packet once, processed and in time.")
    checks = [f"{count(len(verdict.bystanders), 'other host')} got none"] if verdict.bystanders else []
    checks += ["nothing got past the firewall"] if verdict.past_firewall is not None else []
    say("; ".join([*checks, "deleting the session left no rule."]).capitalize())


def print_drill(request: Request, drill: Drill) -> None:
    def row(survivor: Survivor) -> list[Cell]:
        outcome, failing = survivor.detoured, survivor.failing
        return [
            (survivor.name, "red" if any(survivor.faults()) else ""),
            *(ms(_known(value)) for value in (outcome.planned_ms, outcome.report.median_ms)),
            number(outcome.bound_ms),
            *map(str, (failing.lost - outcome.report.lost, outcome.report.lost, failing.doubled)),
        ]

    how = "was cut silently" if drill.silently else "went down"
    say()
    say((request.algorithm, "bold"), f": {RATE_PPS} packets a second from {request.source}, with protection")
    say("With the controller frozen, the link from {} to {} {}.".format(*drill.link, how))
    say()
    delays = (">Worst planned ms", ">Median ms", ">Bound ms")
    table(("Receiver", *delays, ">Lost as it failed", ">Lost since", ">Duplicated"), map(row, drill.receivers))
    say()
    for name, why in drill.unprotected.items():
        say((f"{name} is not protected, and is not judged: {why}", "yellow"))
    if faults := drill.faults():
        _print_faults(faults)
    else:
        say(("The promise held:", "bold green"), " the switches went round it alone, through the chain and in time.")


def print_comparison(verdicts: Sequence[Verdict]) -> None:
    least = min(verdict.counted_cost for verdict in verdicts)

    def row(verdict: Verdict) -> list[Cell]:
        return [
            verdict.algorithm,
            str(verdict.link_packets),
            number(verdict.link_packets / verdict.sent),
            number(verdict.counted_cost),
            number(verdict.planned_cost),
            f"{verdict.counted_cost / least - 1:+.1%}" if least else "-",
            ("broken", "red") if verdict.faults() else "held",
        ]

    say()
    counted = (">Packets on links", ">For each sent", ">Counted cost", ">Planned cost", ">Over best")
    table(("Algorithm", *counted, "Promise"), map(row, verdicts))


def to_dict(verdict: Verdict | Drill) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return sorted(value) if isinstance(value, frozenset) else _known(value) if isinstance(value, float) else value

    fields = dataclasses.asdict(verdict, dict_factory=lambda pairs: {key: plain(value) for key, value in pairs})
    return fields | {"faults": verdict.faults()}


def _print_faults(faults: Sequence[str]) -> None:
    say(("The promise was broken:", "bold red"))
    for fault in faults:
        say(f"  {fault}")


def _row(outcome: Outcome) -> list[Cell]:
    report = outcome.report
    return [
        (outcome.name, "red" if any(outcome.faults()) else ""),
        ", ".join(outcome.servers) or "-",
        *(ms(_known(value)) for value in (outcome.planned_ms, report.median_ms, report.p99_ms)),
        number(outcome.bound_ms),
        str(report.lost),
        str(report.doubled),
    ]


def _known(value: float) -> float | None:
    return None if math.isnan(value) else round(value, 3)
