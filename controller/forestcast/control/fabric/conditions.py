"""What observation has found out about links, servers and streams, as far as health and plans go by it."""

from typing import NamedTuple

from forestcast.network.model import Server

End = tuple[int, int]
"""One direction of a link: the dpid and port by which packets leave."""

Stream = tuple[str, str]
"""A group, and the name of its source."""

FULL_MTU, JUMBO_MTU = 1500, 9000


class Overflow(NamedTuple):
    """This share of a stream's packets is longer than `mtu`."""

    mtu: int
    share: float


class Conditions:
    """Plain facts. Only `control/observation/` writes them, and it marks the sessions that a change touches."""

    def __init__(self) -> None:
        self.loss: dict[End, float] = {}
        """Where any has been measured."""
        self.lossy: set[End] = set()
        """Where it has stayed over the threshold."""
        self.mtu: dict[End, int] = {}
        self.needed_mtu = FULL_MTU
        """No link is tried with more. It is `JUMBO_MTU` once a stream has been seen to need that."""
        self.narrow: dict[End, int] = {}
        """The part of `mtu` that is under what is needed."""
        self.server_ms: dict[str, float] = {}
        """The delay of each watched server that returns probes."""
        self.oversize: dict[Stream, dict[int, int]] = {}
        """The greatest narrow MTU that a stream's mean packet exceeds, or 0, from each of these stages on."""
        self.overflows: dict[Stream, Overflow] = {}
        """What counters have shown a narrow link to drop. They also catch a stream whose mean packet fits."""
        self.shunned: dict[Stream, set[End | str]] = {}
        """The links and servers that a stream has itself overloaded."""

    def forget(self, end: End) -> None:
        for facts in self.loss, self.mtu, self.narrow:
            facts.pop(end, None)
        self.lossy.discard(end)

    def server_delay_ms(self, server: Server) -> float:
        """What plans go by."""
        return max(server.delay_ms, self.server_ms.get(server.name, 0))

    def too_long(self, stream: Stream, end: End, stage: int | None = None) -> float:
        """The share of the stream's packets that the link cannot carry: at this stage, or at the worst."""
        if (mtu := self.narrow.get(end)) is None:
            return 0.0
        if (overflow := self.overflows.get(stream)) is not None and overflow.mtu >= mtu:
            return overflow.share
        exceeded = self.oversize.get(stream, {})
        if stage is None:
            return float(max(exceeded.values(), default=0) >= mtu)
        return float(exceeded.get(max((s for s in exceeded if s <= stage), default=0), 0) >= mtu)

    def flaws(self, stream: Stream) -> dict[End, float]:
        """The links that this stream should keep off, and the share of it that each would lose."""
        flaws = {end: self.loss[end] for end in self.lossy}
        if stream in self.oversize or stream in self.overflows:
            flaws |= {end: share for end in self.narrow if (share := self.too_long(stream, end))}
        return flaws

    def why_lossy(self, stream: Stream, end: End, stage: int) -> str | None:
        """What the link does to the stream, as the rest of a sentence, if that is more than may be borne."""
        if self.too_long(stream, end, stage):
            return f"has an MTU of {self.narrow[end]}, and drops the stream's longer packets"
        return f"loses {percent(self.loss[end])} of its packets" if end in self.lossy else None


def percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.02 else f"{100 * share:.2g}%"
