"""A session's trace, as a table in which the tree's branches are indented."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from forestcast.cli.output import Cell, ms, number, percent, say, table

View = Mapping[str, Any]

_COLUMNS = ("Hop", ">Packets", ">Loss", ">Delay ms", ">Queue ms", ">Total ms", "")


def print_hops(trace: View) -> None:
    hops, below = trace["hops"], defaultdict(list)
    if not hops:
        say("It has no rules, since it serves no one.")
        return
    for index, hop in enumerate(hops):
        below[hop["parent"]].append(index)
    table(_COLUMNS, _rows(trace["source"], hops, below))


def _rows(source: str, hops: Sequence[View], below: Mapping[int | None, list[int]]) -> Iterator[list[Cell]]:
    waiting = [(0, 0)]
    while waiting:
        index, depth = waiting.pop()
        hop, indent = hops[index], "  " * depth
        before = source if hop["parent"] is None else hop["server"] or hops[hop["parent"]]["switch"]
        packets = "-" if hop["packets"] is None else str(hop["packets"])
        figures = percent(hop["loss"]), ms(hop["delay_ms"]), ms(hop["queueing_ms"]), ms(hop["total_ms"])
        note = "; ".join(hop["faults"]), "red"
        yield [f"{indent}{before} > {hop['switch']}", packets, *figures, note if hop["faults"] else _quiet(hop)]
        forks = len(below[index]) + len(hop["receivers"]) > 1
        for receiver in hop["receivers"]:
            name = f"{indent}{'  ' * forks}{hop['switch']} > {receiver['name']}"
            loss = percent(receiver["loss"]) if receiver["loss"] else ""
            yield [(name, "bold"), "", loss, "", "", ms(receiver["delay_ms"]), _verdict(receiver)]
        waiting += [(child, depth + forks) for child in reversed(below[index])]


def _verdict(receiver: View) -> Cell:
    bound = f"bound {number(receiver['bound_ms'])} ms"
    faults = ["lost: its port drops packets"] if receiver["loss"] else []
    faults += [f"late: {bound}"] if receiver["delay_ms"] >= receiver["bound_ms"] else []
    return ("; ".join(faults), "red") if faults else bound


def _quiet(hop: View) -> Cell:
    return "no packets" if hop["flowing"] is False else "", "yellow"
