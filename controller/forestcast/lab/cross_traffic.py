"""Other people's traffic: frames that share a link's queue with the streams, and that the far switch drops."""

import contextlib
import socket
import threading
import time
from typing import Self

from mininet.node import Node

from forestcast.lab.cables import Cable
from forestcast.lab.isolation import network_of

_LOCAL_EXPERIMENT = b"\x88\xb5"
_FRAME = (bytes.fromhex("02fc570000fe02fc570000fd") + _LOCAL_EXPERIMENT).ljust(1514, b"\0")
_SO_SNDBUFFORCE = 32


class CrossTraffic:
    """Sends from `sender`'s end of a cable until it is stopped, or its `with` block ends."""

    def __init__(self, cable: Cable, sender: Node, rate_mbps: float) -> None:
        with network_of(sender.pid):
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
            self._socket.bind((next(end.name for end in cable.ends if end.node is sender), 0))
        # Queued frames count against their socket, whose buffer must not fill before the link's queue does.
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_SNDBUFFORCE, 16 << 20)
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._send, args=(8 * len(_FRAME) / rate_mbps / 1e6,), daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def _send(self, gap_s: float) -> None:
        due = time.monotonic()
        with self._socket:
            while not self._stopped.wait(due - time.monotonic()):
                with contextlib.suppress(OSError):  # The queue is full, or the port is down.
                    self._socket.send(_FRAME)
                due = max(due + gap_s, time.monotonic() - 0.02)
