"""Mininet links that have a delay, and that can fail in the ways real ones do."""

import contextlib
import fcntl
import socket
import struct
from typing import Any

from mininet.link import Link
from mininet.node import Node, Switch

from forestcast.lab.delayline import DelayLine
from forestcast.lab.isolation import network_of
from forestcast.lab.system import run, succeeds

TRUNK_MTU = 1600
"""Room for a host's full-size frame and a VLAN tag."""

SPEED_MBPS = 10_000
"""What a veth reports. Taps are set to the same, because a link's capacity defaults to its port speed."""

_SIOCGIFFLAGS, _SIOCSIFFLAGS, _IFF_UP = 0x8913, 0x8914, 1
_IFREQ = struct.Struct("16sH22x")


def kernel_has_netem() -> bool:
    found = succeeds("tc", "qdisc", "add", "dev", "lo", "root", "netem", "delay", "0ms")
    return found and succeeds("tc", "qdisc", "del", "dev", "lo", "root")


def token_bucket(rate_mbps: float) -> list[str]:
    """The words that make `tc` shape to a rate, with a queue of 50 ms."""
    burst_bytes = max(16_000, round(rate_mbps * 1250))
    return ["tbf", "rate", f"{round(rate_mbps * 1e6)}bit", "burst", str(burst_bytes), "latency", "50ms"]


class Cable(Link):
    """A veth pair, with netem if it has a delay; or, when given a delay line, two of its taps."""

    def __init__(
        self,
        *ends: Node,
        line: DelayLine | None,
        delay_ms: float,
        capacity_mbps: float | None,
        may_change: bool = False,
        **params: Any,
    ) -> None:
        self.may_change = may_change
        """Whether it can be given a delay or a loss later on, even if it starts with neither."""
        self.line = line
        self.delay_ms = delay_ms
        self.capacity_mbps = capacity_mbps
        self.is_cut = False
        self.loss = 0.0
        super().__init__(*ends, **params)
        for end in self.ends:
            if not isinstance(end.node, Switch):
                self.install_queue(end)
            with network_of(end.node.pid):
                if isinstance(end.node, Switch):
                    run("ip", "link", "set", "dev", end, "mtu", TRUNK_MTU)
                if line:
                    succeeds("ethtool", "-s", end, "speed", SPEED_MBPS, "duplex", "full")
                else:
                    # The userspace datapath would pass on frames whose checksum was left to the device.
                    run("ethtool", "-K", end, "tx", "off")

    @property
    def ends(self) -> tuple[Any, Any]:
        return self.intf1, self.intf2

    def makeIntfPair(self, a: str, b: str, *addresses_and_nodes: Any, **options: Any) -> None:
        if not self.line:
            super().makeIntfPair(a, b, *addresses_and_nodes, **options)
            return
        for name, node in zip((a, b), addresses_and_nodes[2:], strict=True):
            self.line.add_tap(name, node.pid)
        self.line.join(a, b, self.delay_ms)

    def down(self) -> None:
        """Unplug it: both ends see their port go down."""
        self._set_up(False)

    def up(self) -> None:
        self._set_up(True)

    def cut(self) -> None:
        """Drop every frame, while both ports stay up."""
        self.is_cut = True
        self._apply()

    def mend(self) -> None:
        self.is_cut = False
        self._apply()

    def set_delay(self, delay_ms: float) -> None:
        self.delay_ms = delay_ms
        self._apply()

    def set_loss(self, loss: float) -> None:
        """Drop this share of the frames, from 0 to 1, at random and in both directions."""
        self.loss = loss
        self._apply()

    def set_mtu(self, mtu: int = TRUNK_MTU) -> None:
        for end in self.ends:
            with network_of(end.node.pid):
                run("ip", "link", "set", "dev", end, "mtu", mtu)

    def set_capacity(self, capacity_mbps: float | None) -> None:
        """Shape both directions, or with None stop. The controller is not told."""
        self.capacity_mbps = capacity_mbps
        for end in self.ends:
            with network_of(end.node.pid):
                succeeds("tc", "qdisc", "del", "dev", end, "root")
            self.install_queue(end)

    def install_queue(self, end: Any) -> None:
        """Give one end its netem or its shaper. Open vSwitch removes them when it takes a port."""
        if self.line:
            queue = token_bucket(self.capacity_mbps) if self.capacity_mbps else []
        elif self.may_change or self.delay_ms or self.capacity_mbps:
            queue = ["netem", "limit", "100000", "delay", f"{round(self.delay_ms * 1000)}us"]
            queue += ["loss", f"{100 * self._drops:f}%"]
            queue += ["rate", f"{round(self.capacity_mbps * 1e6)}bit"] if self.capacity_mbps else []
        else:
            queue = []
        if queue:
            with network_of(end.node.pid):
                run("tc", "qdisc", "replace", "dev", end, "root", "handle", "1:", *queue)

    @property
    def _drops(self) -> float:
        return 1 if self.is_cut else self.loss

    def _apply(self) -> None:
        if self.line:
            self.line.join(self.intf1.name, self.intf2.name, self.delay_ms, self._drops)
        else:
            for end in self.ends:
                self.install_queue(end)

    def _set_up(self, up: bool) -> None:
        """Both ends at once, as on a real cable. Between two runs of `ip`, one tap would send to one that is down."""
        with contextlib.ExitStack() as sockets:
            orders = []
            for end in self.ends:
                with network_of(end.node.pid):
                    sock = sockets.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
                name, flags = _IFREQ.unpack(fcntl.ioctl(sock, _SIOCGIFFLAGS, _IFREQ.pack(end.name.encode(), 0)))
                orders.append((sock, _IFREQ.pack(name, flags & ~_IFF_UP | up * _IFF_UP)))
            for sock, order in orders:
                fcntl.ioctl(sock, _SIOCSIFFLAGS, order)
