"""A fake OpenFlow switch: it takes writes as a real one does, and says what becomes of a packet."""

from collections import Counter

from forestcast.rules.entries import (
    IN_PORT,
    PRIORITY_TAG,
    Chained,
    DeleteFlow,
    DeleteGroup,
    DeleteMeter,
    Failover,
    Match,
    PutFlow,
    PutGroup,
    PutMeter,
    Tables,
)


def _same_on_the_wire(in_port, vid, group, source):
    """A switch sees one VLAN id, and knows nothing of whose it is."""
    return Match(in_port, vid, group, source), Match(in_port, None, group, source, vid)


class FlowTable:
    def __init__(self, max_groups=None):
        self.max_groups = max_groups
        self.max_failovers = None
        self.flows, self.groups, self.meters = {}, {}, {}
        self.companions = {}
        """The flows for priority-tagged frames. Their packets and their loss count as those of the plain match."""
        self.packets, self.octets = Counter(), Counter()
        self.on_flow_lost = lambda match: None

    def write(self, write):
        """Carry out one write. Returns OpenFlow's reason if it is refused."""
        match write:
            case PutGroup(group_id, buckets, exists):
                if exists != (group_id in self.groups):
                    return "OFPGMFC_UNKNOWN_GROUP" if exists else "OFPGMFC_GROUP_EXISTS"
                if not exists and self.max_groups is not None and len(self.groups) >= self.max_groups:
                    return "OFPGMFC_OUT_OF_GROUPS"
                if isinstance(buckets, Failover) and not exists and self.max_failovers == len(self.failovers()):
                    return "OFPGMFC_OUT_OF_GROUPS" if self.max_failovers else "OFPGMFC_BAD_TYPE"
                if any(isinstance(bucket, Chained) and bucket.group_id not in self.groups for bucket in buckets):
                    return "OFPBAC_BAD_OUT_GROUP"
                self.groups[group_id] = buckets
            case PutMeter(meter_id, kbps, exists):
                if exists != (meter_id in self.meters):
                    return "OFPMMFC_UNKNOWN_METER" if exists else "OFPMMFC_METER_EXISTS"
                self.meters[meter_id] = kbps
            case PutFlow(flow):
                if flow.group_id not in self.groups:
                    return "OFPBAC_BAD_OUT_GROUP"
                if flow.meter_id is not None and flow.meter_id not in self.meters:
                    return "OFPMMFC_UNKNOWN_METER"
                for twin in _same_on_the_wire(flow.match.in_port, flow.match.vid, flow.match.group, flow.match.source):
                    if twin != flow.match:
                        self.flows.pop(twin, None)
                (self.companions if flow.match.vlan == PRIORITY_TAG else self.flows)[flow.match] = flow
            case DeleteFlow(flow):
                self._delete_flows(lambda held: (held.match, held.session) == (flow.match, flow.session))
            case DeleteGroup(group_id):
                if any(Chained(group_id) in group for group in self.groups.values()):
                    return "OFPGMFC_CHAINED_GROUP"
                self.groups.pop(group_id, None)
                self._delete_flows(lambda held: held.group_id == group_id)
            case DeleteMeter(meter_id):
                self.meters.pop(meter_id, None)
                self._delete_flows(lambda held: held.meter_id == meter_id)
        return None

    def failovers(self):
        return [number for number, group in self.groups.items() if isinstance(group, Failover)]

    def read(self):
        return Tables((*self.flows.values(), *self._live_companions().values()), dict(self.groups), dict(self.meters))

    def forward(self, in_port, tag, group, sender, counted_size=0, is_live=lambda port: True):
        """The (port, tag) of each copy that leaves. A packet is counted if its size is given."""
        flows = self._live_companions() if tag == PRIORITY_TAG else self.flows
        matches = (match for source in (sender, None) for match in _same_on_the_wire(in_port, tag, group, source))
        flow = next(filter(None, map(flows.get, matches)), None)
        if flow is None:
            return []
        if counted_size:
            self.packets[flow.match.plain] += 1
            self.octets[flow.match.plain] += counted_size + 18
        buckets = (bucket for bucket in self._taken(flow.group_id, is_live) if bucket.port != in_port)
        return [(in_port if port == IN_PORT else port, tag) for port, tag in buckets]

    def _taken(self, group_id, is_live):
        """Every bucket of a group of type ALL, and the first live one of a fast-failover group."""
        match self.groups.get(group_id, ()):
            case Failover(working, working_port, detour, detour_port):
                yield from [working] if is_live(working_port) else [detour] if is_live(detour_port) else []
            case buckets:
                for bucket in buckets:
                    yield from self._taken(bucket.group_id, is_live) if isinstance(bucket, Chained) else [bucket]

    def _live_companions(self):
        return {match: flow for match, flow in self.companions.items() if flow.group_id in self.groups}

    def _delete_flows(self, is_doomed):
        for flow in list(filter(is_doomed, self.companions.values())):
            del self.companions[flow.match]
            self.on_flow_lost(flow.match.plain)
        for flow in list(filter(is_doomed, self.flows.values())):
            del self.flows[flow.match], self.packets[flow.match], self.octets[flow.match]
            self.on_flow_lost(flow.match)
