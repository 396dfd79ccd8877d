"""The safe order in which to write rules."""

from collections.abc import Callable, Iterable

from forestcast.rules.tree import Rule


def rounds(rules: Iterable[Rule], is_live: Callable[[Rule], bool]) -> list[list[Rule]]:
    """Split rules into rounds, each to be confirmed before the next is sent.

    First come the rules that no packet can meet yet. Then come those that turn the stream: the ones that replace a
    live rule, and the source's. These go by stage, last first, so a server's output is ready before it is fed.
    """
    unseen: list[Rule] = []
    turning: dict[int, list[Rule]] = {}
    for rule in rules:
        if rule.is_root or is_live(rule):
            turning.setdefault(rule.stage, []).append(rule)
        else:
            unseen.append(rule)
    return [batch for batch in (unseen, *(turning[stage] for stage in sorted(turning, reverse=True))) if batch]
