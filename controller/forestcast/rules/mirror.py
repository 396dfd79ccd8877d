"""What one switch holds, and the least writes that make it hold a rule."""

from collections.abc import Container, Iterator, Mapping
from typing import Any

from forestcast.rules.entries import (
    GROUP_IDS,
    PRIORITY_TAG,
    Bucket,
    Chained,
    DeleteFlow,
    DeleteGroup,
    DeleteMeter,
    Failover,
    Flow,
    Group,
    Match,
    PutFlow,
    PutGroup,
    PutMeter,
    Tables,
    Write,
)
from forestcast.rules.tree import Rule

_DANGLING = Chained(-1)
"""Stands for a bucket whose fast-failover group is missing, or is another group's."""


class Mirror:
    """A copy of a switch's tables. Each method that returns writes has already applied them to the copy.

    A flow for untagged frames and its companion for priority-tagged ones are written, kept and removed as one.
    So are a group and the fast-failover groups that it chains to, which no other group shares.
    """

    def __init__(self) -> None:
        self.max_groups: int | None = None
        self.max_failovers: int | None = None
        """How many fast-failover groups it can hold and chain to, if it has said."""
        self.meter_ids = range(0)
        self.group_ids = GROUP_IDS
        self.groups: dict[int, Any] = {}
        self._flows: dict[str, tuple[Flow, ...]] = {}
        """By multicast address. There are mostly one or two, for which a dict would double the mirror's size."""
        self._unaccompanied: set[Match] = set()
        """The flows that were read without the companion that they need."""
        self._meters: dict[int, int] = {}
        self._foreign_groups = self._failover_count = 0
        self._next_group = 0

    @property
    def free_groups(self) -> int:
        ids = len(self.group_ids)
        room = ids if self.max_groups is None else self.max_groups - self._foreign_groups
        free = (room if room < ids else ids) - len(self.groups)
        return free if free > 0 else 0

    @property
    def free_failovers(self) -> int:
        """By their own limit. They count against `free_groups` as well."""
        most = len(self.group_ids) if self.max_failovers is None else self.max_failovers
        return max(most - self._failover_count, 0)

    def groups_of(self, session: int, group: str) -> tuple[int, int]:
        """How many groups of type ALL a session's flows have, and how many fast-failover groups."""
        flows = [flow for flow in self.flows(group) if flow.session == session]
        return len(flows), sum(len(self._failovers(flow.group_id)) for flow in flows)

    def flow(self, match: Match) -> Flow | None:
        for flow in self._flows.get(match.group, ()):
            if flow.match == match:
                return flow
        return None

    def flows(self, group: str | None = None) -> Iterator[Flow]:
        for flows in self._flows.values() if group is None else [self._flows.get(group, ())]:
            yield from flows

    def buckets(self, flow: Flow) -> Iterator[Bucket]:
        """Every bucket by which the flow's packets may leave, those into detours included."""
        for bucket in self._all_group(flow.group_id):
            if isinstance(bucket, Bucket):
                yield bucket
        for failover in self._failovers(flow.group_id).values():
            yield from (failover.working, failover.detour)

    def load(self, tables: Tables) -> list[Write]:
        """Adopt what was read from the switch, less the groups and meters that no flow uses."""
        self._flows, self.groups, self._meters = {}, {}, {}
        self._foreign_groups, self._failover_count = tables.foreign_groups, 0
        companions = {flow.match.plain: flow for flow in tables.flows if flow.match.vlan == PRIORITY_TAG}
        self._unaccompanied, flows, groups = set(), self._flows, self.groups
        for flow in tables.flows:
            _, match, group_id, meter_id = flow
            if match.tag is None:
                if match.vlan == PRIORITY_TAG:
                    continue
                if companions.pop(match, None) != flow.companion:
                    self._unaccompanied.add(match)
            group = tables.groups.get(group_id or 0)
            if group_id and group is not None and type(group) is not Failover and group_id not in groups:
                groups[group_id] = group
            else:  # its group is missing, or belongs to another flow
                flow = flow._replace(group_id=None)
            if meter_id is not None:
                flow = self._adopt_meter(flow, meter_id, tables.meters)
            if match.group in flows:
                self._keep(flow)
            else:
                flows[match.group] = (flow,)
        self._adopt_failovers(tables.groups)
        unused = [group_id for group_id in tables.groups if group_id not in self.groups]
        unused.sort(key=lambda group_id: isinstance(tables.groups[group_id], Failover))  # None goes while chained to.
        return [
            *map(DeleteFlow, companions.values()),
            *(DeleteGroup(group_id, isinstance(tables.groups[group_id], Failover)) for group_id in unused),
            *(DeleteMeter(meter_id) for meter_id in tables.meters if meter_id not in self._meters),
        ]

    def differences(self, other: "Mirror") -> set[str]:
        """The multicast groups for which the two hold different rules."""
        ours, theirs = self._flows, other._flows
        found = {group for group in ours if ours[group] != theirs.get(group)} | (theirs.keys() - ours.keys())
        found.update(match.group for match in self._unaccompanied ^ other._unaccompanied)
        if self.groups != other.groups or self._meters != other._meters:
            found.update(flow.match.group for flow in self.flows() if self._effect(flow) != other._effect(flow))
        return found

    def holds(self, session: int, rule: Rule, with_stubs: bool = False) -> bool:
        flow = self.flow(rule.match)
        if flow is None or flow.session != session or (self._unaccompanied and rule.match in self._unaccompanied):
            return False
        buckets = self.groups.get(flow.group_id or 0, ())
        if (rule.failovers or buckets != rule.buckets) and not self._branches_as(flow.group_id, rule, with_stubs):
            return False
        if flow.meter_id is None:
            return rule.kbps is None or not self._has_free_meter()
        return self._meters[flow.meter_id] == rule.kbps

    def groups_needed(self, rule: Rule) -> int:
        """How many groups `put` would add before it removes any."""
        flow = self.flow(rule.match)
        if flow is None or flow.group_id is None:
            return 1 + len(rule.failovers)
        if not rule.failovers:
            return 0
        held = {failover.working for failover in self._failovers(flow.group_id).values()}
        return sum(failover.working not in held for failover in rule.failovers)

    def put(self, session: int, rule: Rule) -> list[Write]:
        """Make the switch hold the rule. Changing only its branches takes one write, which a switch does atomically.

        A rule goes unpoliced on a switch with no meter to spare. The caller checks that enough groups are free.
        """
        old = self.flow(rule.match) or Flow(session, rule.match, None)
        writes: list[Write] = []

        meter_id = old.meter_id if rule.kbps is not None else None
        if rule.kbps is not None and meter_id is None and self._has_free_meter():
            meter_id = _first_free(self.meter_ids, self._meters)
        if meter_id is not None and rule.kbps is not None and self._meters.get(meter_id) != rule.kbps:
            writes.append(PutMeter(meter_id, rule.kbps, exists=meter_id in self._meters))
            self._meters[meter_id] = rule.kbps

        group_id, group_writes = self._put_groups(old.group_id, rule)
        writes += group_writes

        flow = Flow(session, rule.match, group_id, meter_id)
        if flow != old:
            writes.append(PutFlow(flow))
            self._keep(flow)
        if (flow != old or rule.match in self._unaccompanied) and (companion := flow.companion):
            writes.append(PutFlow(companion))
            self._unaccompanied.discard(rule.match)
        if old.meter_id is not None and meter_id is None:
            writes.append(DeleteMeter(old.meter_id))
            del self._meters[old.meter_id]
        return writes

    def remove(self, flow: Flow) -> list[Write]:
        if others := self._without(flow.match):
            self._flows[flow.match.group] = others
        else:
            del self._flows[flow.match.group]
        writes: list[Write] = [DeleteFlow(flow)]
        if companion := flow.companion:
            writes.append(DeleteFlow(companion))
            self._unaccompanied.discard(flow.match)
        if flow.group_id is not None:
            writes += self._delete_groups([flow.group_id, *self._failovers(flow.group_id)])
        if flow.meter_id is not None:
            writes.append(DeleteMeter(flow.meter_id))
            del self._meters[flow.meter_id]
        return writes

    def _effect(self, flow: Flow) -> object:
        return self.groups.get(flow.group_id or 0), self._failovers(flow.group_id), self._meters.get(flow.meter_id or 0)

    def _all_group(self, group_id: int | None) -> tuple[Bucket | Chained, ...]:
        group = self.groups.get(group_id or 0, ())
        return () if isinstance(group, Failover) else group

    def _failovers(self, group_id: int | None) -> dict[int, Failover]:
        """Those that a group chains to, by id."""
        ids = [bucket.group_id for bucket in self._all_group(group_id) if type(bucket) is Chained]
        return {each: group for each in ids if isinstance(group := self.groups.get(each), Failover)}

    def _adopt_meter(self, flow: Flow, meter_id: int, read: Mapping[int, int]) -> Flow:
        if meter_id in read and meter_id not in self._meters:
            self._meters[meter_id] = read[meter_id]
            return flow
        self.groups.pop(flow.group_id or 0, None)
        return flow._replace(group_id=None, meter_id=None)

    def _adopt_failovers(self, read: Mapping[int, Group]) -> None:
        def adopted(bucket: Bucket | Chained) -> Bucket | Chained:
            if isinstance(bucket, Bucket):
                return bucket
            if bucket.group_id in self.groups or not isinstance(read.get(bucket.group_id), Failover):
                return _DANGLING
            self.groups[bucket.group_id] = read[bucket.group_id]
            self._failover_count += 1
            return bucket

        chaining = {group for group in set(self.groups.values()) if Chained in map(type, group)}
        for group_id in [each for each, group in self.groups.items() if group in chaining] if chaining else ():
            self.groups[group_id] = tuple(map(adopted, self._all_group(group_id)))

    def _branches_as(self, group_id: int | None, rule: Rule, with_stubs: bool) -> bool:
        """Whether the group has the rule's branches and their detours and, unless `with_stubs`, no others."""
        group, failovers = self._all_group(group_id), self._failovers(group_id)
        if _DANGLING in group:
            return False
        working = tuple(b if isinstance(b, Bucket) else failovers[b.group_id].working for b in group)
        if with_stubs:
            return rule.fits_in(working) and set(rule.failovers) <= set(failovers.values())
        return working == rule.buckets and tuple(failovers.values()) == rule.failovers

    def _put_groups(self, group_id: int | None, rule: Rule) -> tuple[int, list[Write]]:
        """A fast-failover group is there before the group that chains to it changes, and goes only afterwards."""
        writes: list[Write] = []

        def put(held_id: int | None, group: Group) -> int:
            number = held_id or self._new_group_id()
            if self.groups.get(number) != group:
                writes.append(PutGroup(number, group, exists=number in self.groups))
                self.groups[number] = group
            return number

        old = self._failovers(group_id)
        held = {failover.working: number for number, failover in old.items()}
        chained = {each.working: Chained(put(held.get(each.working), each)) for each in rule.failovers}
        self._failover_count += len(chained.keys() - held.keys())
        group_id = put(group_id, tuple(chained.get(b, b) for b in rule.buckets) if chained else rule.buckets)
        return group_id, writes + self._delete_groups([each for each in old if Chained(each) not in chained.values()])

    def _delete_groups(self, group_ids: list[int]) -> list[Write]:
        writes: list[Write] = []
        for group_id in group_ids:
            is_failover = isinstance(self.groups.pop(group_id), Failover)
            self._failover_count -= is_failover
            writes.append(DeleteGroup(group_id, is_failover))
        return writes

    def _keep(self, flow: Flow) -> None:
        self._flows[flow.match.group] = (*self._without(flow.match), flow)

    def _without(self, match: Match) -> tuple[Flow, ...]:
        held = self._flows.get(match.group, ())
        return held and tuple(flow for flow in held if flow.match != match)

    def _has_free_meter(self) -> bool:
        return len(self._meters) < len(self.meter_ids)

    def _new_group_id(self) -> int:
        while (group_id := self.group_ids[self._next_group]) in self.groups:
            self._next_group = (self._next_group + 1) % len(self.group_ids)
        return group_id


def _first_free(ids: range, taken: Container[int]) -> int:
    return next(number for number in ids if number not in taken)
