"""Puts streams, and the probes that measure their way, ahead of other traffic: an egress queue and a VLAN priority."""

from typing import NamedTuple

from forestcast.openflow import wire

_SET_QUEUE = 21
_VLAN_PCP = bytes((0x80, 0, 7 << 1))

Actions = list[tuple[int, bytes]]


class Qos(NamedTuple):
    queue: int | None = None
    vlan_priority: int | None = None

    def actions(self, tagged: bool) -> bytes:
        """What goes just before an output."""
        actions = b""
        if tagged and self.vlan_priority is not None:
            actions += wire.action(wire.SET_FIELD, wire.field(_VLAN_PCP, bytes([self.vlan_priority])))
        if self.queue is not None:
            actions += wire.action(_SET_QUEUE, self.queue.to_bytes(4))
        return actions

    def without(self, actions: Actions) -> Actions:
        """A bucket's other actions. None at all if it lacks these, so that it is written again."""
        others = list(actions)
        for action in wire.read_actions(self.actions((wire.PUSH_VLAN, wire.VLAN) in actions)):
            if action not in others:
                return []
            others.remove(action)
        return others

    def mark(self, frame: bytes) -> bytes:
        """Give a probe for a link the streams' priority, in a tag that names no VLAN unless it has one."""
        is_tagged = frame[12:14] == wire.VLAN
        rest = frame[16:] if is_tagged else frame[12:]
        if self.vlan_priority is None or rest[:2] != wire.LLDP:
            return frame
        vlan = int.from_bytes(frame[14:16]) & 0xFFF if is_tagged else 0
        return frame[:12] + wire.VLAN + (self.vlan_priority << 13 | vlan).to_bytes(2) + rest


NO_QOS = Qos()
