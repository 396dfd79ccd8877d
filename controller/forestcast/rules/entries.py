"""Flow, group and meter entries as plain data, and the writes that change them.

These are named tuples because a large network holds a hundred thousand of them, and they are hashed and compared often.
"""

from typing import NamedTuple

COOKIE_PREFIX = 0xFC57
"""The top 16 bits of every cookie that Forestcast owns."""

GROUP_IDS = range(0x7C570000, 0x7C580000)

IN_PORT = 0xFFFFFFF8
"""OFPP_IN_PORT: a switch drops output to the ingress port unless it is asked for in this way."""


class Match(NamedTuple):
    """Packets for the multicast address `group` that enter by `in_port` with this VLAN `tag`, or with none."""

    in_port: int
    tag: int | None
    group: str
    source: str | None = None


class Bucket(NamedTuple):
    """One branch: push `tag`, if there is one, and send out of `port`."""

    port: int
    tag: int | None


class Flow(NamedTuple):
    """Pass the meter, pop the tag if the match has one, and go to a group of type ALL.

    In a flow read from a switch, `group_id` is None if the instructions are anything else.
    """

    session: int
    match: Match
    group_id: int | None
    meter_id: int | None = None


class PutFlow(NamedTuple):
    flow: Flow


class DeleteFlow(NamedTuple):
    flow: Flow


class PutGroup(NamedTuple):
    group_id: int
    buckets: tuple[Bucket, ...]
    exists: bool


class DeleteGroup(NamedTuple):
    group_id: int


class PutMeter(NamedTuple):
    meter_id: int
    kbps: int
    exists: bool


class DeleteMeter(NamedTuple):
    meter_id: int


Write = PutFlow | DeleteFlow | PutGroup | DeleteGroup | PutMeter | DeleteMeter


class Tables(NamedTuple):
    """What one switch holds of Forestcast's sessions. A group that Forestcast could not have written has no buckets."""

    flows: tuple[Flow, ...]
    groups: dict[int, tuple[Bucket, ...]]
    meters: dict[int, int]
    foreign_groups: int = 0
