"""What one switch holds, and the least writes that make it hold a rule."""

from collections.abc import Container, Iterator

from forestcast.rules.entries import (
    GROUP_IDS,
    PRIORITY_TAG,
    Bucket,
    DeleteFlow,
    DeleteGroup,
    DeleteMeter,
    Flow,
    Match,
    PutFlow,
    PutGroup,
    PutMeter,
    Tables,
    Write,
)
from forestcast.rules.tree import Rule


class Mirror:
    """A copy of a switch's tables. Each method that returns writes has already applied them to the copy.

    A flow for untagged frames and its companion for priority-tagged ones are written, kept and removed as one.
    """

    def __init__(self) -> None:
        self.max_groups: int | None = None
        self.meter_ids = range(0)
        self.group_ids = GROUP_IDS
        self.groups: dict[int, tuple[Bucket, ...]] = {}
        self._flows: dict[str, tuple[Flow, ...]] = {}
        """By multicast address. There are mostly one or two, for which a dict would double the mirror's size."""
        self._unaccompanied: set[Match] = set()
        """The flows that were read without the companion that they need."""
        self._meters: dict[int, int] = {}
        self._foreign_groups = 0
        self._next_group = 0

    @property
    def free_groups(self) -> int:
        ids = len(self.group_ids)
        room = ids if self.max_groups is None else self.max_groups - self._foreign_groups
        free = (room if room < ids else ids) - len(self.groups)
        return free if free > 0 else 0

    def flow(self, match: Match) -> Flow | None:
        for flow in self._flows.get(match.group, ()):
            if flow.match == match:
                return flow
        return None

    def flows(self, group: str | None = None) -> Iterator[Flow]:
        for flows in self._flows.values() if group is None else [self._flows.get(group, ())]:
            yield from flows

    def load(self, tables: Tables) -> list[Write]:
        """Adopt what was read from the switch, less the groups and meters that no flow uses."""
        self._flows, self.groups, self._meters = {}, {}, {}
        self._foreign_groups = tables.foreign_groups
        companions = {flow.match.plain: flow for flow in tables.flows if flow.match.vlan == PRIORITY_TAG}
        self._unaccompanied = set()
        for flow in tables.flows:
            if flow.match.vlan == PRIORITY_TAG:
                continue
            if flow.match.tag is None and companions.pop(flow.match, None) != flow.companion:
                self._unaccompanied.add(flow.match)
            if flow.group_id in tables.groups and flow.group_id not in self.groups:
                self.groups[flow.group_id] = tables.groups[flow.group_id]
            else:  # its group is missing, or belongs to another flow
                flow = flow._replace(group_id=None)
            if flow.meter_id in tables.meters and flow.meter_id not in self._meters:
                self._meters[flow.meter_id] = tables.meters[flow.meter_id]
            elif flow.meter_id is not None:
                self.groups.pop(flow.group_id or 0, None)
                flow = flow._replace(group_id=None, meter_id=None)
            self._keep(flow)
        return [
            *map(DeleteFlow, companions.values()),
            *(DeleteGroup(group_id) for group_id in tables.groups if group_id not in self.groups),
            *(DeleteMeter(meter_id) for meter_id in tables.meters if meter_id not in self._meters),
        ]

    def holds(self, session: int, rule: Rule, with_stubs: bool = False) -> bool:
        flow = self.flow(rule.match)
        if flow is None or flow.session != session or (self._unaccompanied and rule.match in self._unaccompanied):
            return False
        buckets = self.groups.get(flow.group_id or 0, ())
        if buckets != rule.buckets and not (with_stubs and rule.fits_in(buckets)):
            return False
        if flow.meter_id is None:
            return rule.kbps is None or not self._has_free_meter()
        return self._meters[flow.meter_id] == rule.kbps

    def needs_group(self, rule: Rule) -> bool:
        flow = self.flow(rule.match)
        return flow is None or flow.group_id is None

    def put(self, session: int, rule: Rule) -> list[Write]:
        """Make the switch hold the rule. Changing only its branches takes one write, which a switch does atomically.

        A rule goes unpoliced on a switch with no meter to spare. The caller checks that a group is free.
        """
        old = self.flow(rule.match) or Flow(session, rule.match, None)
        writes: list[Write] = []

        meter_id = old.meter_id if rule.kbps is not None else None
        if rule.kbps is not None and meter_id is None and self._has_free_meter():
            meter_id = _first_free(self.meter_ids, self._meters)
        if meter_id is not None and rule.kbps is not None and self._meters.get(meter_id) != rule.kbps:
            writes.append(PutMeter(meter_id, rule.kbps, exists=meter_id in self._meters))
            self._meters[meter_id] = rule.kbps

        group_id = old.group_id or self._new_group_id()
        if self.groups.get(group_id) != rule.buckets:
            writes.append(PutGroup(group_id, rule.buckets, exists=group_id in self.groups))
            self.groups[group_id] = rule.buckets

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
            writes.append(DeleteGroup(flow.group_id))
            del self.groups[flow.group_id]
        if flow.meter_id is not None:
            writes.append(DeleteMeter(flow.meter_id))
            del self._meters[flow.meter_id]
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
