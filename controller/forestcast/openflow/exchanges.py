"""Requests to one switch that await their answers, matched by xid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from forestcast.openflow import runtime, wire
from forestcast.openflow.channel import OUR_XIDS, Channel
from forestcast.openflow.wire import Malformed, Message

MAX_OPEN = 20_000
MAX_ANSWER_BYTES = 256 << 20

_MORE = 1
_SUBJECTS = {wire.FLOW_MOD: "a flow", wire.GROUP_MOD: "a group", wire.METER_MOD: "a meter", wire.PACKET_OUT: "a frame"}
_UNSUPPORTED = {(1, 1), (1, 2)}  # OFPBRC_BAD_TYPE and OFPBRC_BAD_MULTIPART


@dataclass(slots=True)
class _Exchange:
    xids: range
    done: Callable[[str | None], None]
    read: Callable[[int, bytes], None] | None
    refusal: str | None = None
    barrier_back: bool = False
    unfinished: set[int] = field(default_factory=set)
    size: int = 0


class Exchanges:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._open: dict[int, _Exchange] = {}
        self._next_xid = OUR_XIDS.start + 1

    def tell(self, messages: Sequence[Message]) -> None:
        """Send messages whose errors need only be logged."""
        self._channel.send(b"".join([wire.frame(kind, OUR_XIDS.start, body) for kind, body in messages]))

    def ask(
        self,
        messages: Sequence[Message],
        done: Callable[[str | None], None],
        read: Callable[[int, bytes], None] | None = None,
        *,
        hold: bool = False,
    ) -> None:
        """Send messages and a barrier. `read` gets each part of a dump, and `done` the first refusal, if any."""
        if len(self._open) >= MAX_OPEN:
            self._channel.drop("it does not answer barriers")
            return
        first = self._next_xid if self._next_xid + len(messages) in OUR_XIDS else OUR_XIDS.start + 1
        self._next_xid = first + len(messages) + 1
        self._open[self._next_xid - 1] = _Exchange(range(first, self._next_xid), done, read)
        numbered = enumerate([*messages, wire.BARRIER], first)
        send = self._channel.hold if hold else self._channel.send
        send(b"".join([wire.frame(kind, xid, body) for xid, (kind, body) in numbered]))

    def forget(self) -> None:
        """Ignore the answers that are still to come."""
        self._open.clear()

    def ends_with(self, xid: int) -> bool:
        """Whether this barrier is the last of its request. The others only keep writes in order."""
        return xid in self._open

    def receive(self, kind: int, xid: int, message: bytes) -> None:
        if kind == wire.BARRIER_REPLY:
            exchange = self._open.get(xid)
        else:
            exchange = next((each for each in self._open.values() if xid in each.xids), None)
        if kind == wire.ERROR:
            self._refused(exchange, message)
        if exchange is None:
            return
        exchange.unfinished.discard(xid)
        if kind == wire.MULTIPART_REPLY and exchange.read is not None:
            subject, flags = wire.unpack("!HH4x", message, wire.HEADER.size)
            exchange.size += len(message)
            if exchange.size > MAX_ANSWER_BYTES:
                raise Malformed("its answer has no end")
            exchange.read(subject, message[16:])
            if flags & _MORE:
                exchange.unfinished.add(xid)
        exchange.barrier_back |= xid == exchange.xids[-1]
        if exchange.barrier_back and not exchange.unfinished:
            self._open.pop(exchange.xids[-1]).done(exchange.refusal)

    def _refused(self, exchange: _Exchange | None, message: bytes) -> None:
        # To a question, "not supported" is an answer: the switch has no meters, or no groups.
        if exchange is not None and exchange.read is not None and wire.unpack("!HH", message, 8) in _UNSUPPORTED:
            return
        words = describe_error(message)
        if exchange is None or exchange.refusal is None:
            self._channel.complain(f"OpenFlow error: {words}")
        if exchange is not None:
            exchange.refusal = exchange.refusal or words


def describe_error(message: bytes) -> str:
    """An error message in words, such as `table full (OFPFMFC_TABLE_FULL), for a flow`."""
    kind, code = wire.unpack("!HH", message, wire.HEADER.size)
    name = runtime.ofproto.ofp_error_code_to_str(kind, code).partition("(")[0]
    if name.startswith("OFP"):
        words = name.partition("_")[2].replace("EPERM", "not permitted").replace("_", " ").lower() + f" ({name})"
    else:
        words = f"error type {kind}, code {code}"
    subject = _SUBJECTS.get(message[13]) if len(message) > 13 else None
    return f"{words}, for {subject}" if subject else words
