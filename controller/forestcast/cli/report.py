"""A plan as people read it: a tree for the feed and for each server, and a table of receivers.

It works on `Plan.to_dict()`, so an offline plan and a live session look the same.
"""

import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from forestcast.cli.output import Cell, count, ms, number, say, table

PlanDict = Mapping[str, Any]

_RUN_COLUMNS = 60
_COLOURS = ("blue", "magenta", "cyan", "yellow", "green")
_STOPS = {
    "time_limit": "stopped at the time limit",
    "size_limit": "stopped: too large to prove",
    "solver_error": "stopped: the solver failed",
}


@dataclass
class _Node:
    name: str
    children: dict[str, "_Node"] = field(default_factory=dict)
    receiver: Mapping[str, Any] | None = None


def legs(receiver: Mapping[str, Any]) -> Iterator[tuple[str | None, list[str]]]:
    """A receiver's path cut at each server: who sends on each part (None for the source), and its nodes."""
    path, sender = list(receiver["path"]), None
    for server in receiver["servers"]:
        cut = path.index(server)
        if cut:
            yield sender, path[: cut + 1]
        path, sender = path[cut:], server
    yield sender, path


def is_late(receiver: Mapping[str, Any]) -> bool:
    return receiver["delay_ms"] >= receiver["bound_ms"]


def summary(plan: PlanDict) -> str:
    parts = [f"cost {number(plan['cost'])}", count(len(plan["links"]), "link")]
    if plan["servers"]:
        parts.append(count(len(plan["servers"]), "server"))
    parts.append(f"greatest delay {ms(plan['max_delay_ms'])} ms")
    return ", ".join([*parts, *remarks(plan)])


def remarks(plan: PlanDict) -> list[str]:
    found = []
    if "optimal" in plan:
        found.append(_proof(plan))
    if "stopped_by" in plan:
        found.append(_STOPS[plan["stopped_by"]])
    if late := sum(map(is_late, plan["receivers"])):
        found.append(f"breaks {count(late, 'bound')}")
    if "detours" in plan and plan["receivers"]:
        protected, receivers = sum(receiver["protected"] for receiver in plan["receivers"]), len(plan["receivers"])
        found.append("protected" if protected == receivers else f"protects {protected} of {receivers}")
    return found


def _proof(plan: PlanDict) -> str:
    if plan["optimal"]:
        return "proven optimal"
    if plan["lower_bound"] <= 0:
        return "not proven optimal"
    tenths = math.ceil(1000 * (plan["cost"] / plan["lower_bound"] - 1) - 1e-9)  # Up, so that "at most" holds.
    return f"at most {tenths / 10:.1f}% above the optimum"


def print_plan(plan: PlanDict) -> None:
    say((plan["algorithm"], "bold"), ": ", summary(plan))
    for sender, root in _trees(plan):
        say()
        if sender is None:
            say((f"{'Feed' if plan['servers'] else 'Tree'} from {root.name}", "bold"))
        else:
            say((f"Tree of {sender}", f"bold {_COLOURS[plan['servers'].index(sender) % len(_COLOURS)]}"))
        for line in _lines(root):
            say(*line)
    if plan.get("detours"):
        say()
        table(("If this link fails", ">Stage", "Detour by", ">Delay ms"), map(_detour_row, plan["detours"]))
    if plan["receivers"]:
        say()
        worst = [">Worst ms"] if "detours" in plan else []
        table(("Receiver", "Server", ">Delay ms", *worst, ">Bound ms", ">Margin ms", ""), map(_row, plan["receivers"]))


def _detour_row(detour: Mapping[str, Any]) -> list[Cell]:
    by = ", ".join(link["to"] for link in detour["links"][:-1]) or "a parallel link"
    return [f"{detour['from']} to {detour['to']}", str(detour["stage"]), by, ms(detour["delay_ms"])]


def _remark(receiver: Mapping[str, Any]) -> Cell:
    if is_late(receiver):
        return "over its bound", "red"
    why = receiver.get("unprotected_because")
    return (f"not protected: {why}", "yellow") if why else ""


def _row(receiver: Mapping[str, Any]) -> list[Cell]:
    return [
        receiver["name"],
        ", ".join(receiver["servers"]) or "-",
        ms(receiver["delay_ms"]),
        *([ms(receiver["worst_delay_ms"])] if "protected" in receiver else []),
        number(receiver["bound_ms"]),
        ms(receiver["bound_ms"] - receiver["delay_ms"]),
        _remark(receiver),
    ]


def _trees(plan: PlanDict) -> list[tuple[str | None, _Node]]:
    roots: dict[str | None, _Node] = {}
    for receiver in plan["receivers"]:
        for sender, path in legs(receiver):
            node = roots.setdefault(sender, _Node(path[0]))
            for name in path[1:]:
                node = node.children.setdefault(name, _Node(name))
        node.receiver = receiver
    return list(roots.items())


def _lines(root: _Node) -> Iterator[list[Cell]]:
    """A run of nodes that does not branch shares a line. There is no recursion, as trees can be deep."""
    is_unicode = (sys.stdout.encoding or "").lower().startswith("utf")
    arrow, fork, last, stem = (" → ", "├─ ", "└─ ", "│  ") if is_unicode else (" > ", "|- ", "`- ", "|  ")
    pending = [(root, "  ", "  ")]
    while pending:
        node, lead, indent = pending.pop()
        line: list[Cell] = [(lead, "dim"), *_label(node)]
        while len(node.children) == 1:
            (node,) = node.children.values()
            if sum(len(cell if isinstance(cell, str) else cell[0]) for cell in line) > len(indent) + _RUN_COLUMNS:
                yield line
                line = [(indent, "dim")]
            line += [(arrow, "dim"), *_label(node)]
        yield line
        children = sorted(node.children.values(), key=lambda child: bool(child.children))
        for index, child in enumerate(reversed(children)):
            pending.append((child, indent + (fork if index else last), indent + (stem if index else "   ")))


def _label(node: _Node) -> list[Cell]:
    if node.receiver is None:
        return [node.name]
    return [(node.name, "bold"), (f" ({ms(node.receiver['delay_ms'])} ms)", "red" if is_late(node.receiver) else "dim")]
