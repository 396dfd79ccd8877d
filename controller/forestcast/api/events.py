"""Server-sent events: the core's notices, fanned out to clients that may be slow."""

import json
from collections.abc import Iterator

from forestcast import green
from forestcast.api.config import ApiConfig, setting
from forestcast.api.problems import Refusal
from forestcast.control.messages import Notice

# Room for a thousand sessions that change at once. Streams share the messages, so this bounds their sum too.
MAX_BACKLOG_BYTES = 16 * 2**20

_OPENING = b"retry: 1000\n\n"
_KEEPALIVE = b": keep-alive\n\n"
_END = b": this controller no longer leads\n\n"
_OVERFLOW = b'event: overflow\ndata: {"message":"this client fell behind; reconnect and read the state again"}\n\n'


class EventHub:
    def __init__(self, config: ApiConfig) -> None:
        self._config = config
        self._streams: set[EventStream] = set()

    def __len__(self) -> int:
        return len(self._streams)

    def subscribe(self) -> "EventStream":
        """A stream of every notice from now on. Close it to free its place."""
        if len(self) >= self._config.max_event_streams:
            raise Refusal(429, f"{len(self)} event streams are open, the limit ({setting('max_event_streams')})")
        return EventStream(self._streams, self._config.event_keepalive_s)

    def end_streams(self) -> None:
        for stream in self._streams:
            stream.offer(_END)

    def publish(self, notice: Notice) -> None:
        """Never blocks, and costs nothing while no one listens."""
        if self._streams:
            message = f"event: {notice.kind}\ndata: {json.dumps(notice.data, separators=(',', ':'))}\n\n".encode()
            for stream in self._streams:
                stream.offer(message)


class EventStream:
    """One client's response body. It skips nothing silently: a client that falls behind is told, and cut off."""

    def __init__(self, streams: set["EventStream"], keepalive_s: float) -> None:
        self._streams = streams
        self._keepalive_s = keepalive_s
        self._queue = green.Queue()
        self._backlog_bytes = 0
        self._overflowed = False
        streams.add(self)

    def offer(self, message: bytes) -> None:
        if self._overflowed:
            return
        self._backlog_bytes += len(message)
        self._overflowed = self._backlog_bytes > MAX_BACKLOG_BYTES
        if self._overflowed:
            while not self._queue.empty():
                self._queue.get_nowait()
        self._queue.put(_OVERFLOW if self._overflowed else message)

    def __iter__(self) -> Iterator[bytes]:
        message = _OPENING
        yield message
        while message not in (_OVERFLOW, _END):
            try:
                message = self._queue.get(timeout=self._keepalive_s)
            except green.Empty:
                yield _KEEPALIVE
            else:
                self._backlog_bytes -= len(message)
                yield message

    def close(self) -> None:
        self._streams.discard(self)
