"""The network functions that the lab's servers run: nftables rules, a token bucket, and a process.

Besides its own work, every function takes one off the TTL of the lab's streams. No switch touches the TTL, so a
receiver can tell from each packet how many functions it went through.
"""

import subprocess
import sys
from collections.abc import Iterator, Sequence

from mininet.node import Host

from forestcast.errors import InvalidInput
from forestcast.lab.cables import token_bucket
from forestcast.lab.isolation import network_of
from forestcast.lab.packets import FIRST_TTL
from forestcast.lab.system import LabError, run
from forestcast.network.model import Server
from forestcast.planning.request import MAX_CHAIN

BLOCKED_PORT = 6666
"""`firewall` drops UDP to this port."""

MARK = 46
"""`marker` sets this DSCP (EF)."""

REMARK = 34
"""`remarker` turns MARK into this DSCP (AF41), and leaves any other. So it shows that it ran after the marker."""

SHAPER_MBPS = 20
"""The rate of a `shaper` on a server that gives no capacity."""

RULES = {
    "firewall": [f"udp dport {BLOCKED_PORT} counter drop"],
    "marker": [f"ip dscp set {MARK}", f"ip6 dscp set {MARK}"],
    "remarker": [f"ip dscp {MARK} ip dscp set {REMARK}", f"ip6 dscp {MARK} ip6 dscp set {REMARK}"],
}


def mark_after(chain: Sequence[str]) -> int:
    """The DSCP that these functions, in this order, leave on a packet."""
    if "marker" not in chain:
        return 0
    return REMARK if "remarker" in chain[chain.index("marker") :] else MARK


def check_server(server: Server) -> None:
    if server.transparent and "transcoder" in server.functions:
        raise InvalidInput(f"server {server.name} cannot be transparent: a transcoder sends new frames, with no tag")


class Appliance:
    """A Mininet host at work as a server. It takes streams on its first port, and returns them on its last."""

    def __init__(self, server: Server, host: Host) -> None:
        self._host, self._delay_ms = host, server.delay_ms
        self._transcoder: subprocess.Popen[bytes] | None = None
        inlet, outlet = host.intfNames()[0], host.intfNames()[-1]
        transcodes = "transcoder" in server.functions
        with network_of(host.pid):
            run("nft", "-f", "-", stdin=_ruleset(server.functions, inlet, None if transcodes else outlet))
            if "shaper" in server.functions:
                place = ["parent", "1:1"] if "netem" in run("tc", "qdisc", "show", "dev", outlet) else ["root"]
                run("tc", "qdisc", "add", "dev", outlet, *place, *token_bucket(server.capacity_mbps or SHAPER_MBPS))
            if transcodes:
                self._transcoder = _start_transcoder(inlet, outlet)

    def swallow(self) -> None:
        """Take packets and return none, with the ports still up."""
        self._nft("add rule netdev lab fault drop")

    def slow(self, extra_ms: float) -> None:
        """Take this much longer than declared."""
        for port in self._host.intfList():
            port.link.set_delay((self._delay_ms + extra_ms) / 2)

    def recover(self) -> None:
        self._nft("flush chain netdev lab fault")

    def stop(self) -> None:
        if self._transcoder:
            self._transcoder.kill()
            self._transcoder.communicate()

    def _nft(self, command: str) -> None:
        with network_of(self._host.pid):
            run("nft", command)


def _ruleset(functions: Sequence[str], inlet: str, outlet: str | None) -> str:
    """Without an `outlet`, packets go on up to the transcoder's socket."""
    steps = [rule for function in functions or ["pass"] for rule in (*RULES.get(function, ()), "jump count")]
    return f"""
        table netdev lab {{
            chain fault {{
            }}
            chain count {{
                {"; ".join(_decrement())}
            }}
            chain functions {{
                jump fault; {"; ".join(steps)}; counter {f'fwd to "{outlet}"' if outlet else "accept"}
            }}
            chain inlet {{
                type filter hook ingress device "{inlet}" priority 0; policy drop
                meta protocol arp accept comment "It answers for its own address"
                icmpv6 type nd-neighbor-solicit accept
                meta l4proto {{ 2, 58 }} drop comment "IGMP and MLD are no part of a stream"
                ip daddr 224.0.0.0/4 goto functions
                ip6 daddr ff00::/8 goto functions
            }}
        }}
    """


def _decrement() -> Iterator[str]:
    """nftables has no subtraction, so each value has its rule."""
    for ttl in range(FIRST_TTL, FIRST_TTL - MAX_CHAIN - 1, -1):
        for field in ("ip ttl", "ip6 hoplimit"):
            yield f"{field} {ttl} {field} set {ttl - 1} return"


def _start_transcoder(inlet: str, outlet: str) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "forestcast.lab.transcoder", inlet, outlet]
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, start_new_session=True)
    if not (process.stdout and process.stdout.readline()):
        raise LabError("the transcoder did not start")
    return process
