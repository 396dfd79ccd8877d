"""The role of one connection where several controllers share a switch: master for the leader, slave for a standby.

A new connection is neither, and may write. So nothing is written to it until the switch has granted the master role.
"""

import logging
import struct
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Protocol

from forestcast.openflow import wire
from forestcast.openflow.channel import OUR_XIDS, Channel
from forestcast.openflow.exchanges import describe_error

log = logging.getLogger(__name__)

EXPERIMENTER, ROLE_REQUEST, ROLE_REPLY = 4, 24, 25
NO_CHANGE, MASTER, SLAVE = 0, 2, 3
PATIENCE_ROUNDS = 10

_BODY = struct.Struct("!I4xQ")
_NO_GENERATION = (1 << 64) - 1
_ROLE_STATUS = struct.pack("!II", 0x4F4E4600, 1911)  # The ONF's extension to OpenFlow 1.3.
_IS_SLAVE, _STALE = (1, 10), (11, 0)
_ROLE_REQUEST_FAILED = 11


class Elector(Protocol):
    @property
    def leading(self) -> bool: ...

    def vouch(self, seen: int | None, answer: Callable[[int | None], None]) -> None:
        """Answer with the generation id for a switch that has shown `seen`, or with None if it must not be claimed."""


class _Step(Enum):
    READING = auto()
    CLAIMING = auto()
    YIELDING = auto()
    MASTER = auto()
    SLAVE = auto()
    FAILED = auto()


class Role:
    """`concerns` runs on the channel's thread; all else on the owner's."""

    def __init__(
        self, channel: Channel, elector: Elector, granted: Callable[[], None], lost: Callable[[str], None]
    ) -> None:
        self._channel, self._elector, self._granted, self._lost = channel, elector, granted, lost
        self._step = _Step.FAILED
        self._xid = OUR_XIDS.start
        self._rounds = 0
        self._complaint: str | None = None

    @property
    def is_master(self) -> bool:
        return self._step is _Step.MASTER

    def concerns(self, kind: int, xid: int, message: bytes) -> bool:
        if kind == wire.ERROR:
            error = wire.unpack("!HH", message, wire.HEADER.size)
            about_a_role = error[0] == _ROLE_REQUEST_FAILED or message[13:14] == bytes([ROLE_REQUEST])
            return error == _IS_SLAVE or (about_a_role and xid in OUR_XIDS)
        return kind == ROLE_REPLY or (kind == EXPERIMENTER and message[8:16] == _ROLE_STATUS)

    def seek(self) -> None:
        """Take the role that fits now. First the switch is asked which generation id it has."""
        self._give_up("this controller no longer leads")
        self._request(_Step.READING, NO_CHANGE, 0)

    def visit(self) -> None:
        """Call this once a round, to try again what has failed or gone unanswered."""
        self._rounds += 1
        unanswered = self._step not in (_Step.MASTER, _Step.SLAVE) and self._rounds > PATIENCE_ROUNDS
        if unanswered:
            self._complain("it does not answer a request for a role")
        if unanswered or self._step is _Step.FAILED:
            self.seek()

    def receive(self, kind: int, xid: int, message: bytes) -> None:
        error = wire.unpack("!HH", message, wire.HEADER.size) if kind == wire.ERROR else None
        if error == _IS_SLAVE or kind == EXPERIMENTER:
            if error or wire.unpack("!I", message, 16) != (MASTER,):
                self._demoted()
        elif xid != self._xid:  # Another application of this process may have asked for a role.
            if kind == ROLE_REPLY and xid not in OUR_XIDS and wire.unpack(_BODY, message, 8)[0] != MASTER:
                self._demoted()
        elif error is not None:
            if error != _STALE:  # A stale id is a race with another controller, which the next try settles.
                self._complain(f"it refuses a request for a role: {describe_error(message)}")
            self._step = _Step.FAILED
        else:
            self._answered(*wire.unpack(_BODY, message, wire.HEADER.size))

    def _answered(self, role: int, generation: int) -> None:
        seen = None if generation == _NO_GENERATION else generation
        if self._step is _Step.READING and self._elector.leading:
            self._elector.vouch(seen, partial(self._claim, self._xid))
        elif self._step is _Step.READING:
            # With the switch's own id, so that only a leader ever raises it.
            self._request(_Step.YIELDING, SLAVE, seen or 0)
        elif self._step is _Step.CLAIMING and role == MASTER:
            self._step, self._complaint = _Step.MASTER, None
            self._granted()
        elif self._step is _Step.YIELDING and role == SLAVE:
            self._step = _Step.SLAVE
        elif self._step in (_Step.CLAIMING, _Step.YIELDING):
            self._complain("it does not grant the role that it is asked for")
            self._step = _Step.FAILED

    def _claim(self, xid: int, generation: int | None) -> None:
        if xid != self._xid:
            return
        if generation is None:
            self._complain("etcd cannot confirm that this controller leads")
            self._step = _Step.FAILED
        else:
            self._request(_Step.CLAIMING, MASTER, generation)

    def _demoted(self) -> None:
        """Ask again at once, which shows whether there is a new leader. In a tug of war, only once a round."""
        if self._step is _Step.MASTER:
            self._give_up("another controller has taken the master role")
            if self._rounds:
                self.seek()

    def _give_up(self, why: str) -> None:
        was_master, self._step = self._step is _Step.MASTER, _Step.FAILED
        if was_master:
            self._lost(why)

    def _request(self, step: _Step, role: int, generation: int) -> None:
        self._step, self._rounds = step, 0
        self._xid = self._xid + 1 if self._xid + 1 in OUR_XIDS else OUR_XIDS.start
        self._channel.send(wire.frame(ROLE_REQUEST, self._xid, _BODY.pack(role, generation)))

    def _complain(self, why: str) -> None:
        if why != self._complaint:
            self._complaint = why
            log.warning("%s is left as it is: %s", self._channel, why)
