"""Flow, group and meter entries as plain data, and the writes that change them.

These are named tuples because a large network holds a hundred thousand of them, and they are hashed and compared often.
"""

from typing import NamedTuple

COOKIE_PREFIX = 0xFC57
"""The top 16 bits of every cookie that Forestcast owns."""

GROUP_IDS = range(0x7C570000, 0x7C580000)
"""The group ids that Forestcast takes, unless it is given others."""

PRIORITY_TAG = 0
"""The VLAN id of a frame that is tagged only to carry a priority. IEEE 802.1Q counts such a frame as untagged."""

IN_PORT = 0xFFFFFFF8
"""OFPP_IN_PORT: a switch drops output to the ingress port unless it is asked for in this way."""


class Match(NamedTuple):
    """Packets for the multicast address `group` that enter by `in_port`.

    Inside the network they bear one of Forestcast's own tags, `tag`. From an endpoint they bear its `vlan`, or nothing.
    A match never has both, and a flow's cookie says which of the two its VLAN id is.
    """

    in_port: int
    tag: int | None
    group: str
    source: str | None = None
    vlan: int | None = None

    @property
    def vid(self) -> int | None:
        """The VLAN id on the wire."""
        return self.vlan if self.tag is None else self.tag

    @property
    def companion(self) -> "Match | None":
        """For untagged frames, the match of those with a priority tag, which OpenFlow cannot take in the same flow."""
        in_port, tag, group, source, vlan = self
        return Match(in_port, None, group, source, PRIORITY_TAG) if tag is None and vlan is None else None

    @property
    def plain(self) -> "Match":
        """The match whose companion this is, or else itself."""
        return Match(*self[:-1]) if self.vlan == PRIORITY_TAG else self


class Bucket(NamedTuple):
    """One branch: push `tag`, if there is one, and send out of `port`. Towards an endpoint the tag is its VLAN."""

    port: int
    tag: int | None


class Failover(NamedTuple):
    """A group of type FAST_FAILOVER: take `working` while its port is live, and else `detour` while its port is.

    The ports to watch stand apart because a bucket's own may be IN_PORT.
    """

    working: Bucket
    working_port: int
    detour: Bucket
    detour_port: int


class Chained(NamedTuple):
    """A bucket that hands the packet to a fast-failover group."""

    group_id: int


Group = tuple[Bucket | Chained, ...] | Failover
"""The buckets of a group of type ALL, or a fast-failover group."""


class Flow(NamedTuple):
    """Pass the meter, pop the tag if the match has one, and go to a group of type ALL.

    In a flow read from a switch, `group_id` is None if the instructions are anything else.
    """

    session: int
    match: Match
    group_id: int | None
    meter_id: int | None = None

    @property
    def companion(self) -> "Flow | None":
        """The flow that does the same for priority-tagged frames, through the same meter and group."""
        match = self.match.companion
        return None if match is None else Flow(self.session, match, self.group_id, self.meter_id)


class PutFlow(NamedTuple):
    flow: Flow


class DeleteFlow(NamedTuple):
    flow: Flow


class PutGroup(NamedTuple):
    group_id: int
    buckets: Group
    exists: bool

    @property
    def is_failover(self) -> bool:
        return isinstance(self.buckets, Failover)


class DeleteGroup(NamedTuple):
    group_id: int
    is_failover: bool = False


class PutMeter(NamedTuple):
    meter_id: int
    kbps: int
    exists: bool


class DeleteMeter(NamedTuple):
    meter_id: int


Write = PutFlow | DeleteFlow | PutGroup | DeleteGroup | PutMeter | DeleteMeter


def are_alike(one: Write, other: Write) -> bool:
    """Whether two writes are of one kind, so that neither can refer to what the other writes."""
    return type(one) is type(other) and getattr(one, "is_failover", None) == getattr(other, "is_failover", None)


class Tables(NamedTuple):
    """What one switch holds of Forestcast's sessions. A group that Forestcast could not have written has no buckets."""

    flows: tuple[Flow, ...]
    groups: dict[int, Group]
    meters: dict[int, int]
    foreign_groups: int = 0
