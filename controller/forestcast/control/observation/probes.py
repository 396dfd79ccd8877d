"""Frames that observation sends out, and when each came back."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass

from forestcast.control.observation.frames import TOKEN_BYTES, read_token
from forestcast.control.outbox import Outbox
from forestcast.control.tasks import Loop
from forestcast.discovery.facts import PacketOut, Place

AWAITED_S = 5.0


@dataclass(slots=True)
class Probe:
    due_at: tuple[int, int]
    """The dpid and port at which it counts as back."""
    made_at: float
    """By the loop's time, which leaves out the controller's stalls."""
    sent_at: float
    took_ms: float | None = None


class Probes:
    """Owns the probes that are on their way. Each bears a random token, so none can be forged or played again."""

    def __init__(self, loop: Loop, outbox: Outbox) -> None:
        self._loop, self._outbox = loop, outbox
        self._awaited: dict[bytes, Probe] = {}

    def send(self, out: tuple[int, int], due_at: tuple[int, int], write: Callable[[bytes], bytes]) -> Probe:
        """`write` makes a frame of a token."""
        awaited, now = self._awaited, self._loop.time
        while awaited and awaited[oldest := next(iter(awaited))].made_at < now - AWAITED_S:
            del awaited[oldest]
        token = secrets.token_bytes(TOKEN_BYTES)
        probe = awaited[token] = Probe(due_at, now, self._loop.now)
        frame = write(token)

        def leave(now: float) -> bytes:
            probe.sent_at = now
            return frame

        self._outbox.send(PacketOut(*out, frame, leave))
        return probe

    def hear(self, place: Place, frame: bytes, received_at: float) -> bool:
        """Says whether the frame is such a probe, be it a late one."""
        if (token := read_token(frame)) is None:
            return False
        probe = self._awaited.get(token)
        if probe is not None and probe.took_ms is None and place == probe.due_at:
            probe.took_ms = max(received_at - probe.sent_at, 0) * 1000
        return True
