"""Bring the switches to a session's layout, from whatever they hold, and remove what has drained.

Creating, changing, rolling back and mending are all this one operation. It writes only the difference.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress

from forestcast.control.fabric.datapaths import Datapath, Datapaths, SwitchFault
from forestcast.control.policy import Policy
from forestcast.control.sessions.model import Layout, Session
from forestcast.control.tasks import Future, Loop, wait_for_all
from forestcast.rules.entries import IN_PORT, Match, Write
from forestcast.rules.order import rounds
from forestcast.rules.tags import Labelled, label
from forestcast.rules.tree import Node, Rule, Tree, compile_rules


class Installer:
    """Its callers hold the lock of the session's group."""

    def __init__(self, loop: Loop, switches: Datapaths, policy: Policy) -> None:
        self._loop, self._switches, self._policy = loop, switches, policy

    def label(self, session: Session, tree: Tree, siblings: Sequence[Session]) -> Labelled:
        """Tag a new tree. A tag is taken while any rule, held or wanted, matches it or sends it down that link."""
        layouts = [other.layout for other in (session, *siblings)]

        def is_free(parent: Node, node: Node, tag: int) -> bool:
            match = Match(node.in_port, tag, tree.group)
            if self._switches[node.dpid].mirror.flow(match) or any(one.wants(node.dpid, match) for one in layouts):
                return False
            upstream = self._switches[parent.dpid].mirror
            return not any(
                bucket.tag == tag and bucket.port in (node.parent_port, IN_PORT)
                for flow in upstream.flows(tree.group)
                for bucket in upstream.groups.get(flow.group_id or 0, ())
            )

        return label(tree, session.layout.tree, is_free)

    async def apply(self, session: Session, layout: Layout) -> None:
        """Write the layout's rules in a safe order, removing none. Raises SwitchFault, perhaps half way.

        A switch that cannot be written is no obstacle so long as its rules are to stay as they are, or only to lose
        branches to other switches. Those stay as stubs.
        """
        await self._switches.settled(layout.rules)
        needed = []
        for dpid, rules in layout.rules.items():
            switch = self._switches[dpid]
            if switch.writable:
                needed += [rule for rule in rules if not switch.mirror.holds(session.number, rule)]
            elif not all(_is_kept(rule, session.layout.rules.get(dpid, ())) for rule in rules):
                raise SwitchFault(switch, switch.why_unwritable)
        # Asked first, or a move that cannot fit would be half written and taken back each time that it is tried.
        for dpid, count in Counter(r.dpid for r in needed if self._switches[r.dpid].mirror.needs_group(r)).items():
            _check_groups(self._switches[dpid], count)
        for batch in rounds(needed, lambda rule: self._switches[rule.dpid].mirror.flow(rule.match) is not None):
            await self._put(session, batch)

    def confirm(self, session: Session, dpids: Iterable[int] | None = None) -> None:
        """Bring `session.unconfirmed` up to date for these switches, or for all."""
        number, rules, doubted_before = session.number, session.layout.rules, bool(session.unconfirmed)
        for dpid in {*rules, *session.unconfirmed} if dpids is None else dpids:
            switch = self._switches[dpid]
            session.unconfirmed.discard(dpid)
            for rule in rules.get(dpid, ()):
                if number in switch.doubted or not switch.mirror.holds(number, rule, not switch.writable):
                    session.unconfirmed.add(dpid)
        session.stale |= doubted_before or bool(session.unconfirmed)
        if doubted_before and not session.unconfirmed:  # Until now, packets may still have been taking old rules.
            session.unconfirmed = set()  # An emptied set keeps its size.
            session.retiring = dict.fromkeys(session.retiring, self._drained_at(session.layout))

    def retire(self, session: Session, old: Layout) -> None:
        """Start the drain of the rules that `old` has and the session's layout has not."""
        due = self._drained_at(old)
        for dpid, rules in old.rules.items():
            if rules != session.layout.rules.get(dpid):
                unwanted = (rule.match for rule in rules if not session.layout.wants(dpid, rule.match))
                session.retiring.update(((dpid, match), due) for match in unwanted)

    async def block_stubs(self, session: Session, old: Layout) -> None:
        """Remove at once the rules that a stub still feeds. Their receivers may be about to be served another way."""
        if all(self._switches[dpid].writable for dpid in old.rules):
            return
        rules, fed = compile_rules(old.tree), set()
        for index, node in enumerate(old.tree.nodes):
            if node.parent is None or session.layout.wants(node.dpid, rules[index].match):
                continue
            above = rules[node.parent]
            if node.parent in fed or (
                not self._switches[above.dpid].writable and session.layout.wants(above.dpid, above.match)
            ):
                fed.add(index)
        with suppress(SwitchFault):
            await self.remove(session, [(rules[index].dpid, rules[index].match) for index in sorted(fed)])

    def check(self, session: Session) -> bool:
        """Compare the layout with the switches that have been read since. Says whether that changed anything."""
        before = set(session.unconfirmed), len(session.retiring)
        dpids, session.unchecked = session.unchecked, set()
        self.confirm(session, dpids)
        for dpid in dpids:
            for flow in self._switches[dpid].mirror.flows(session.group):
                if flow.session == session.number and not session.layout.wants(dpid, flow.match):
                    session.retiring.setdefault((dpid, flow.match), self._drained_at(session.layout))
        return before != (session.unconfirmed, len(session.retiring))

    def starved(self, session: Session) -> set[str]:
        """The receivers that surely get nothing, because a switch is known to lack a flow on their path."""
        tree, dry = session.layout.tree, set()
        exits: set[tuple[str, int]] = set()
        for index, (node, rule) in enumerate(zip(tree.nodes, compile_rules(tree), strict=True)):
            switch = self._switches[node.dpid]
            if node.parent in dry or (
                switch.writable and switch.reading is None and not switch.mirror.flow(rule.match)
            ):
                dry.add(index)
                exits.update((switch.name, port) for port in node.exits)
        return {name for name, host in session.demand.hosts.items() if (host.switch, host.port) in exits}

    async def sweep(self, session: Session) -> None:
        """Remove the retired flows that have drained. None has, while a switch may still be sending packets to them."""
        if not session.unconfirmed:
            await self.remove(session, [key for key, due in session.retiring.items() if due <= self._loop.time])

    async def remove(self, session: Session, keys: Sequence[tuple[int, Match]]) -> None:
        """Remove retired flows now. What a switch cannot remove now is found again when it is next read."""
        await self._switches.settled({dpid for dpid, _ in keys})
        writes: dict[int, list[Write]] = defaultdict(list)
        for dpid, match in keys:
            session.retiring.pop((dpid, match), None)
            switch = self._switches[dpid]
            flow = switch.mirror.flow(match)
            if switch.writable and flow and flow.session == session.number and not session.layout.wants(dpid, match):
                writes[dpid] += switch.mirror.remove(flow)
        await wait_for_all(self._send(session, writes))

    async def _put(self, session: Session, rules: list[Rule]) -> None:
        await self._switches.settled({rule.dpid for rule in rules})
        writes: dict[int, list[Write]] = defaultdict(list)
        try:
            for rule in rules:
                switch = self._switches[rule.dpid]
                if not switch.writable:
                    raise SwitchFault(switch, switch.why_unwritable)
                if switch.mirror.needs_group(rule):
                    _check_groups(switch, 1)
                writes[rule.dpid] += switch.mirror.put(session.number, rule)
        finally:  # The mirrors already reflect these writes, so they must be sent.
            await wait_for_all(self._send(session, writes))

    def _send(self, session: Session, writes: dict[int, list[Write]]) -> list[Future[None]]:
        return [self._switches.write(self._switches[dpid], session.number, batch) for dpid, batch in writes.items()]

    def _drained_at(self, layout: Layout) -> float:
        return self._loop.time + self._policy.drain_s + min(layout.plan.max_delay_ms / 1000, self._policy.max_settle_s)


def _check_groups(switch: Datapath, needed: int) -> None:
    if (free := switch.mirror.free_groups) < needed:
        raise SwitchFault(switch, f"has {free} of its {switch.mirror.max_groups} groups free, and needs {needed}")


def _is_kept(rule: Rule, held: Iterable[Rule]) -> bool:
    return any((old.match, old.kbps) == (rule.match, rule.kbps) and rule.fits_in(old.buckets) for old in held)
