"""One control channel: the runtime's `Datapath`, with reading and writing that nothing can hang.

The runtime still shakes hands, and other applications use the datapath as they always do. What changes:
messages are read in bulk and checked before the runtime's parser sees them; Forestcast's own answers and probes
go to Forestcast alone; and sending never waits, however slow the switch.
"""

import contextlib
import gc
import logging
import signal
import socket
import ssl
from collections.abc import Iterator
from typing import Any, Protocol

import eventlet

from forestcast.openflow import runtime, wire
from forestcast.openflow.arrivals import Arrivals
from forestcast.openflow.wire import Malformed

log = logging.getLogger(__name__)

OUR_XIDS = range(0xFC000000, 0xFD000000)
MAX_UNSENT_BYTES = 32 << 20
MAX_COMPLAINTS = 20
PARSER_CPU_S = 0.5

_FOR_THE_RUNTIME = {wire.FEATURES_REPLY, wire.ECHO_REQUEST, wire.ECHO_REPLY, wire.PORT_STATUS}
_NEVER_LOOP = {*_FOR_THE_RUNTIME, wire.ERROR, wire.HELLO, wire.PACKET_IN, wire.FLOW_REMOVED, wire.BARRIER_REPLY}


class Listener(Protocol):
    """Forestcast's side of one channel. It is called on the channel's green thread."""

    def ready(self) -> None: ...
    def take(self, kind: int, xid: int, message: bytes, received_at: float) -> bool:
        """Returns whether other applications should see the message too."""
        ...

    def port_changed(self, description: Any, removed: bool) -> None: ...
    def closed(self, why: str) -> None: ...


class Channel(runtime.Datapath):
    listener: Listener

    def __init__(self, connection: socket.socket, address: Any) -> None:
        super().__init__(connection, address)
        self.socket.settimeout(None)
        self.xid = 0
        self.heard = False
        """Set by every read, and cleared by the keepalive."""
        self.complaints = 0
        self._unsent = bytearray()
        self._why_closed: str | None = None
        self._greeted = False
        self._writer: Any = None
        self._arrivals = Arrivals(self.socket)

    def __str__(self) -> str:
        return f"the switch at {self.address[0]} port {self.address[1]}" if self.id is None else f"switch {self.id}"

    @property
    def established(self) -> bool:
        return self.state == runtime.handler.MAIN_DISPATCHER and self._why_closed is None

    def serve(self) -> None:
        try:
            self.send(wire.frame(wire.HELLO, 0))
            self._read()
        except Malformed as error:
            self.drop(f"it sent a malformed message: {error}")
        except (OSError, EOFError) as error:
            self.drop(f"the connection failed: {getattr(error, 'strerror', None) or error}")
        finally:
            self.drop("it closed the connection")
            self.is_active = False
            self._arrivals.rest()
            if self._writer is not None:
                self._writer.kill()
            self.listener.closed(self._why_closed or "")
            self.socket.close()

    def drop(self, why: str) -> None:
        """End the connection without waiting. Its reader wakes and tells the listener."""
        if self._why_closed is None:
            self._why_closed = why
            # Beneath TLS, whose own shutdown would take its state from under a reader that is waiting.
            plain: Any = getattr(self.socket, "fd", self.socket)
            with contextlib.suppress(OSError):
                socket.SocketType.shutdown(plain, socket.SHUT_RDWR)

    def close(self) -> None:
        self.drop("an application closed the connection")
        self.set_state(runtime.handler.DEAD_DISPATCHER)

    def complain(self, text: str) -> None:
        """Log a switch's fault, unless it has had its share of the log for now."""
        self.complaints += 1
        if self.complaints <= MAX_COMPLAINTS:
            log.warning("%s: %s%s", self, text, " (and no more for now)" if self.complaints == MAX_COMPLAINTS else "")

    def set_xid(self, message: Any) -> int:
        self.xid %= OUR_XIDS.start - 1
        return super().set_xid(message)

    def send(self, data: bytes, close_socket: bool = False) -> bool:
        if self._why_closed is not None:
            return False
        self._unsent += data
        if self._unsent and self._writer is None:
            self._send_some()
        if close_socket:
            self.drop("an application closed the connection")
        elif len(self._unsent) > MAX_UNSENT_BYTES:
            self.drop("it has stopped reading")
        elif self._unsent and self._writer is None:
            self._writer = eventlet.spawn(self._send_the_rest)
        return True

    def hold(self, data: bytes) -> None:
        """Let these bytes go with the next `send`. A system call costs more than all else in writing a rule."""
        self._unsent += data

    def _send_some(self) -> None:
        self.socket.setblocking(False)
        try:
            del self._unsent[: self.socket.send(bytes(self._unsent[: 1 << 18]))]
        except (BlockingIOError, ssl.SSLWantWriteError, ssl.SSLWantReadError):
            pass
        except OSError as error:
            self.drop(f"the connection failed: {error.strerror or error}")
        finally:
            self.socket.setblocking(True)

    def _send_the_rest(self) -> None:
        with contextlib.suppress(OSError, EOFError):
            while self._unsent and self._why_closed is None:
                eventlet.hubs.trampoline(self.socket, write=True)
                self._send_some()
        self._writer = None

    def _read(self) -> None:
        data = b""
        while self._why_closed is None:
            received, received_at = self._arrivals.read()
            if not received:
                return
            data, start = data + received, 0
            while len(data) - start >= wire.HEADER.size and self._why_closed is None:
                version, kind, length, xid = wire.HEADER.unpack_from(data, start)
                if length < wire.HEADER.size:
                    raise Malformed(f"it claims a length of {length}")
                if len(data) - start < length:
                    break
                self.heard = True
                self._receive(version, kind, xid, data[start : start + length], received_at)
                start += length
            data = data[start:]

    def _receive(self, version: int, kind: int, xid: int, message: bytes, received_at: float) -> None:
        if not self._greeted:
            self._greet(kind, xid, message)
        elif version != wire.VERSION:
            raise Malformed(f"it is of version {version}, though OpenFlow 1.3 was agreed")
        elif kind != wire.HELLO:
            try:
                if self.listener.take(kind, xid, message, received_at):
                    self.share(kind, xid, message)
            except Malformed as error:
                self.complain(f"ignored a malformed message of type {kind}: {error}")

    def _greet(self, kind: int, xid: int, message: bytes) -> None:
        if kind != wire.HELLO:
            raise Malformed("it began with something other than an OpenFlow Hello")
        self._greeted = True
        if wire.offers_our_version(message):
            self.share(kind, xid, wire.frame(wire.HELLO, xid))
        else:
            self.send(wire.frame(wire.ERROR, xid, bytes(4) + b"OpenFlow 1.3 is required"))
            self.drop("it does not offer OpenFlow 1.3 (for Open vSwitch, set protocols=OpenFlow13)")

    def share(self, kind: int, xid: int, message: bytes) -> None:
        """Hand a message to the runtime and its other applications, as its own reader would."""
        brick, shaking_hands = self.ofp_brick, not self.established
        if not (shaking_hands or kind in _FOR_THE_RUNTIME or any(brick.observers.values())):
            return
        if kind == wire.PACKET_IN and not self._others_have_room():
            return
        event = runtime.ofp_event.ofp_msg_to_ev(self._parse(kind, xid, message))
        if kind == wire.PORT_STATUS and not shaking_hands:
            self.listener.port_changed(event.msg.desc, event.msg.reason == runtime.ofproto.OFPPR_DELETE)
        brick.send_event_to_observers(event, self.state)
        if kind != wire.ERROR:  # The runtime only logs errors, at DEBUG, and raises on those that are not ASCII.
            for handler in list(brick.get_handlers(event, self.state)):
                try:
                    handler(event)
                except Exception as error:
                    raise Malformed(f"it is out of place ({error})") from None
        if shaking_hands and self.established:
            self.listener.ready()

    def _others_have_room(self) -> bool:
        """An application that has fallen behind loses packet-ins, rather than holding up this switch's probes."""
        names = self.ofp_brick.observers.get(runtime.ofp_event.EventOFPPacketIn, ())
        queues = [app.events for app in map(runtime.app_manager.lookup_service_brick, names) if app is not None]
        if any(queue.full() for queue in queues):
            eventlet.sleep(0)
        return bool(queues) and not any(queue.full() for queue in queues)

    def _parse(self, kind: int, xid: int, message: bytes) -> Any:
        try:
            with contextlib.nullcontext() if kind in _NEVER_LOOP else _cpu_limit(PARSER_CPU_S):
                parsed = runtime.parser.msg_parser(self, wire.VERSION, kind, len(message), xid, bytearray(message))
        except _Looping:
            self.drop(f"it sent a malformed message of type {kind}, on which the parser loops")
            raise Malformed("the parser loops on it") from None
        except Exception as error:
            raise Malformed(f"it cannot be parsed ({type(error).__name__})") from None
        if parsed is None:
            raise Malformed("it cannot be parsed")
        return parsed


class _Looping(BaseException):
    """Not an Exception, so that no handler inside the parser swallows it."""


@contextlib.contextmanager
def _cpu_limit(seconds: float) -> Iterator[None]:
    """The runtime's parsers for statistics and actions loop on a length of zero, in too many places to mend each."""

    def interrupt(*_: object) -> None:
        raise _Looping

    previous, collecting = signal.signal(signal.SIGVTALRM, interrupt), gc.isenabled()
    gc.disable()  # A long collection is not the message's fault.
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
        if collecting:
            gc.enable()
