"""Probes: LLDP frames that say, under a signature, where and when they were sent."""

import hmac
import secrets
import struct
import zlib
from typing import NamedTuple

from forestcast.discovery.facts import BOUNCE_MAC, BRIDGED_MAC, PROBE_MAC, Place
from forestcast.discovery.wire import LLDP, OWN_MAC, mac_bytes

_CHASSIS_ID, _PORT_ID, _TIME_TO_LIVE, _ORGANISATION = 1, 2, 3, 127
_LOCALLY_ASSIGNED = b"\x07"
_STAMP = struct.Struct("!QI?dd")
_SIGNATURE_BYTES = 16


def _tlv_header(kind: int, length: int) -> bytes:
    return (kind << 9 | length).to_bytes(2)


# The identifiers have a fixed width, so the stamp has a fixed offset and reading needs no loop.
_TEMPLATE = (
    (_tlv_header(_CHASSIS_ID, 17) + _LOCALLY_ASSIGNED + b"%016x")
    + (_tlv_header(_PORT_ID, 9) + _LOCALLY_ASSIGNED + b"%08x")
    + (_tlv_header(_TIME_TO_LIVE, 2) + (120).to_bytes(2))
    + (_tlv_header(_ORGANISATION, 4 + _STAMP.size + _SIGNATURE_BYTES) + b"\x02\xfc\x57\x01")
)
_STAMP_AT = 14 + len(_TEMPLATE % (0, 0))
_SIGNATURE_AT = _STAMP_AT + _STAMP.size
_END_AT = _SIGNATURE_AT + _SIGNATURE_BYTES
_PLAIN, _BOUNCE, _BRIDGED = map(mac_bytes, (PROBE_MAC, BOUNCE_MAC, BRIDGED_MAC))


class Probe(NamedTuple):
    origin: Place
    bounce: bool
    """Whether the far switch is to send it back, not hand it to the controller."""
    sent_at: float
    """The time of its tick, which all the probes of a round share."""
    lag_s: float = 0.0
    """How much later it left."""
    bridged: bool = False
    """Whether it came to the address that bridges forward. The signature does not cover this."""


class Signer:
    """Writes probes, and reads only those that it wrote itself."""

    def __init__(self, key: bytes) -> None:
        # The clock may start again after a reboot. A salt keeps an earlier run's probes from looking fresh.
        self._keyed = hmac.new(key, secrets.token_bytes(16), "sha256")

    def write(
        self, origin: Place, bounce: bool, sent_at: float, left_at: float | None = None, *, bridged: bool = False
    ) -> bytes:
        lag_s = 0.0 if left_at is None else left_at - sent_at
        body = _TEMPLATE % origin + _STAMP.pack(*origin, bounce, sent_at, lag_s)
        destination = _BOUNCE if bounce else _BRIDGED if bridged else _PLAIN
        return destination + (_mac_of(origin) if bridged else OWN_MAC) + LLDP + body + self._sign(body) + bytes(2)

    def read(self, frame: bytes) -> Probe | None:
        if not hmac.compare_digest(frame[_SIGNATURE_AT:_END_AT], self._sign(frame[14:_SIGNATURE_AT])):
            return None
        dpid, port, bounce, sent_at, lag_s = _STAMP.unpack_from(frame, _STAMP_AT)
        return Probe(Place(dpid, port), bounce, sent_at, lag_s, frame[:6] == _BRIDGED)

    def _sign(self, body: bytes) -> bytes:
        signature = self._keyed.copy()
        signature.update(body)
        return signature.digest()[:_SIGNATURE_BYTES]


def _mac_of(place: Place) -> bytes:
    """An address for one port, so that a bridge does not see a single station flap between its two sides."""
    return OWN_MAC[:2] + zlib.crc32(str(place).encode()).to_bytes(4)
