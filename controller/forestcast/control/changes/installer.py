"""Bring the switches to a session's layout, from whatever they hold, and remove what has drained.

Creating, changing, rolling back and mending are all this one operation. It writes only the difference.
"""

from collections import defaultdict
from collections.abc import Awaitable, Iterable, Sequence
from contextlib import suppress

from forestcast.control.fabric.datapaths import Datapath, Datapaths, SwitchFault
from forestcast.control.policy import Policy
from forestcast.control.sessions.model import Layout, Session
from forestcast.control.tasks import Future, Loop, wait_for_all
from forestcast.rules.entries import IN_PORT, Match, Write
from forestcast.rules.order import rounds
from forestcast.rules.tags import Labelled, label
from forestcast.rules.tree import Node, Rule, Tree, compile_rules, detour_matches


class OutOfGroups(SwitchFault):
    """A switch has no room for the new rules beside the old."""


class Installer:
    """Owns each session's `unconfirmed` and `retiring`. Whoever awaits one of its methods holds the session's lock."""

    def __init__(self, loop: Loop, switches: Datapaths, policy: Policy) -> None:
        self._loop, self._switches, self._policy = loop, switches, policy
        self._applying: set[Session] = set()

    def label(self, session: Session, tree: Tree, siblings: Sequence[Session]) -> Labelled:
        """Tag a new tree. A tag is taken while any rule, held or wanted, matches it or sends it down that link."""
        layouts = [layout for other in (session, *siblings) for layout in other.layouts]

        def is_free(parent: Node, node: Node, tag: int) -> bool:
            match = Match(node.in_port, tag, tree.group)
            if self._switches[node.dpid].mirror.flow(match) or any(one.wants(node.dpid, match) for one in layouts):
                return False
            upstream = self._switches[parent.dpid].mirror
            return not any(
                bucket.tag == tag and bucket.port in (node.parent_port, IN_PORT)
                for flow in upstream.flows(tree.group)
                for bucket in upstream.buckets(flow)
            )

        return label(tree, session.layout.tree, is_free, self._policy.tag_range)

    def obstacle(self, session: Session, layout: Layout) -> Awaitable[None] | None:
        """The wait for those switches that must be written, and whose tables are being read. No other is waited for."""
        awaited = [
            dpid
            for dpid, rules in layout.rules.items()
            if (switch := self._switches[dpid]).reading is not None
            and switch.writable
            and not (dpid in session.unconfirmed and rules == session.layout.rules.get(dpid))
            and not all(switch.mirror.holds(session.number, rule) for rule in rules)
        ]
        return self._switches.settled(awaited) if awaited else None

    async def apply(self, session: Session, layout: Layout) -> None:
        """Write the layout's rules in a safe order, removing none in use. Raises SwitchFault, perhaps half way.

        A switch that cannot be written is no obstacle so long as its rules are to stay as they are, or only to lose
        branches to other switches. Those stay as stubs. Call `verify` afterwards, whatever the outcome.
        """
        self._applying.add(session)
        try:
            while (obstacle := self.obstacle(session, layout)) is not None:
                await obstacle
            needed = self._needed(session, layout)
            # Asked first, or a move that cannot fit would be half written and taken back each time that it is tried.
            groups: dict[int, int] = defaultdict(int)
            for rule in needed:
                groups[rule.dpid] += self._switches[rule.dpid].mirror.groups_needed(rule)
            for dpid, count in groups.items():
                self._make_room(session, self._switches[dpid], count)
            for batch in rounds(needed, lambda rule: self._switches[rule.dpid].mirror.flow(rule.match) is not None):
                await self._put(session, batch)
        finally:
            self._applying.remove(session)

    def verify(self, session: Session, dpids: Sequence[int] | None = None) -> bool:
        """Compare the layout with these switches' tables, or with all. Says whether `unconfirmed` has changed.

        On these switches, or else on the unconfirmed ones, flows that are not wanted begin to drain.
        """
        for dpid in session.unconfirmed if dpids is None else dpids:
            self._retire_strays(session, self._switches[dpid])
        if session in self._applying:
            return False
        number, rules, before = session.number, session.layout.rules, session.unconfirmed
        doubted = before - {*dpids} if dpids is not None else set()
        for dpid in rules if dpids is None else rules.keys() & dpids:
            switch = self._switches[dpid]
            if number in switch.doubted or (dpid in before and not switch.mirrored):
                doubted.add(dpid)
                continue
            for rule in rules[dpid]:
                if not switch.mirror.holds(number, rule, not switch.writable):
                    doubted.add(dpid)
        session.unconfirmed = doubted
        if before and not doubted:  # Until now, packets may still have been taking old rules.
            session.retiring = dict.fromkeys(session.retiring, self._drained_at(session.layout))
        return doubted != before

    def doubt(self, sessions: Iterable[Session], dpid: int) -> None:
        """The switch lacks some of their rules, or has just connected and may have rebooted."""
        for session in sessions:
            if dpid not in session.unconfirmed and dpid in session.layout.dpids:
                session.unconfirmed.add(dpid)

    def presume(self, session: Session) -> None:
        """For a stored session, whose rules no switch has confirmed yet."""
        session.unconfirmed = set(session.layout.dpids)

    def starved(self, session: Session) -> set[str]:
        """The receivers that surely get nothing, because a switch is known to lack a flow on their path."""
        tree, dry = session.layout.tree, set()
        exits: set[tuple[str, int]] = set()
        for index, (node, rule) in enumerate(zip(tree.nodes, compile_rules(tree), strict=False)):
            switch = self._switches[node.dpid]
            if node.parent in dry or (switch.ready and not switch.mirror.flow(rule.match)):
                dry.add(index)
                exits.update((switch.name, port) for port in node.exits)
        return {name for name, host in session.demand.hosts.items() if (host.switch, host.port) in exits}

    def retire(self, session: Session, old: Layout) -> None:
        """Start the drain of the rules that `old` has and the session's layout has not."""
        due = self._drained_at(old)
        for dpid, rules in old.rules.items():
            if rules != session.layout.rules.get(dpid):
                unwanted = (rule.match for rule in rules if not session.layout.wants(dpid, rule.match))
                session.retiring.update(((dpid, match), due) for match in unwanted)

    def end_drain(self, session: Session, old: Layout) -> None:
        """If the layout is `old` less some branches that carried nothing, no packet is on its way to those."""
        if all(old.wants(dpid, rule.match) for dpid, rules in session.layout.rules.items() for rule in rules):
            session.retiring.update((key, self._loop.time) for key in list(session.retiring) if old.wants(*key))

    def sweep(self, session: Session) -> None:
        """Remove the retired flows that have drained. None has, while a switch may still be sending packets to them."""
        if not session.unconfirmed and not session.claims:
            self._remove(session, [key for key, due in session.retiring.items() if due <= self._loop.time])

    async def block_stubs(self, session: Session, old: Layout) -> None:
        """Remove at once the rules that a stub still feeds. Their receivers may be about to be served another way."""
        if self._switches.unwritable().isdisjoint(old.rules):
            return
        rules, wants, fed, keys = compile_rules(old.tree), session.layout.wants, set(), []
        for index, node in enumerate(old.tree.nodes):
            if node.parent is None:
                continue
            above = rules[node.parent]
            if node.parent in fed or (not self._switches[above.dpid].writable and wants(above.dpid, above.match)):
                if not wants(node.dpid, rules[index].match):
                    fed.add(index)
                    keys.append((node.dpid, rules[index].match))
                passed = zip((step.dpid for step in node.detour), detour_matches(old.tree.group, node), strict=True)
                keys += [key for key in passed if not wants(*key)]
        await self._remove_now(session, keys)

    async def close_entry(self, session: Session, old: Layout) -> None:
        """Let no more packets into a tree that nothing has replaced. Those on their way still arrive."""
        if old.tree.nodes and not session.layout.tree.nodes:
            root = old.tree.nodes[0]
            await self._remove_now(session, [(root.dpid, old.rules[root.dpid][0].match)])

    async def uninstall(self, session: Session, old: Layout) -> None:
        """What a switch keeps in spite of this belongs to no session, and goes when that switch is next read."""
        self.retire(session, old)
        if old.tree.nodes:
            await self.close_entry(session, old)
            await self._loop.sleep(min(old.plan.longest_ms / 1000, 1))
        await self._remove_now(session, list(session.retiring))

    def _retire_strays(self, session: Session, switch: Datapath) -> None:
        for flow in switch.mirror.flows(session.group):
            if flow.session == session.number and not _is_wanted(session, switch.dpid, flow.match):
                session.retiring.setdefault((switch.dpid, flow.match), self._drained_at(session.layout))

    def _needed(self, session: Session, layout: Layout) -> list[Rule]:
        needed = []
        for dpid, rules in layout.rules.items():
            switch = self._switches[dpid]
            if switch.ready:
                needed += [rule for rule in rules if not switch.mirror.holds(session.number, rule)]
            elif not switch.writable and not all(_is_kept(rule, session.layout.rules.get(dpid, ())) for rule in rules):
                raise SwitchFault(switch, switch.why_unwritable)
        return needed

    def _make_room(self, session: Session, switch: Datapath, groups: int) -> None:
        """On a full switch the session's drained rules give way, although the store may still name them."""
        if switch.mirror.free_groups < groups:
            drained = (key for key, due in session.retiring.items() if key[0] == switch.dpid and due <= self._loop.time)
            self._remove(session, [key for key in drained if not _is_wanted(session, *key)])
        _check_groups(switch, groups)

    async def _put(self, session: Session, rules: list[Rule]) -> None:
        await self._switches.settled({rule.dpid for rule in rules})
        writes: dict[int, list[Write]] = defaultdict(list)
        try:
            for rule in rules:
                switch = self._switches[rule.dpid]
                if not switch.writable:
                    raise SwitchFault(switch, switch.why_unwritable)
                _check_groups(switch, switch.mirror.groups_needed(rule))
                writes[rule.dpid] += switch.mirror.put(session.number, rule)
        finally:  # The mirrors already reflect these writes, so they must be sent.
            await wait_for_all(self._send(session, writes))

    async def _remove_now(self, session: Session, keys: Sequence[tuple[int, Match]]) -> None:
        await self._switches.settled({dpid for dpid, _ in keys})
        with suppress(SwitchFault):
            await wait_for_all(self._remove(session, keys))

    def _remove(self, session: Session, keys: Sequence[tuple[int, Match]]) -> list[Future[None]]:
        """What a switch cannot remove now is found again when it has next been read."""
        writes: dict[int, list[Write]] = defaultdict(list)
        for dpid, match in keys:
            session.retiring.pop((dpid, match), None)
            switch = self._switches[dpid]
            flow = switch.mirror.flow(match)
            if switch.ready and flow and flow.session == session.number and not session.layout.wants(dpid, match):
                writes[dpid] += switch.mirror.remove(flow)
        return self._send(session, writes)

    def _send(self, session: Session, writes: dict[int, list[Write]]) -> list[Future[None]]:
        return [self._switches.write(self._switches[dpid], session.number, batch) for dpid, batch in writes.items()]

    def _drained_at(self, layout: Layout) -> float:
        return self._loop.time + self._policy.drain_s + min(layout.plan.longest_ms / 1000, self._policy.max_settle_s)


def _is_wanted(session: Session, dpid: int, match: Match) -> bool:
    return any(layout.wants(dpid, match) for layout in session.layouts)


def _check_groups(switch: Datapath, needed: int) -> None:
    if (free := switch.mirror.free_groups) < needed:
        raise OutOfGroups(switch, f"has {free} of its {switch.mirror.max_groups} groups free, and needs {needed}")


def _is_kept(rule: Rule, held: Iterable[Rule]) -> bool:
    return any(map(rule.is_served_by, held))
