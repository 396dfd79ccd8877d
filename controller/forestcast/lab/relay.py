"""The way in from the machine's loopback to the API, which listens on the lab's."""

import contextlib
import errno
import socket
import threading
from collections.abc import Callable

from forestcast.lab.system import LabError


class Relay:
    """Make it before the lab is entered, and start it after: a socket stays in the network where it was opened."""

    def __init__(self, port: int) -> None:
        try:
            self._door = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            cause = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
            raise LabError(f"cannot serve the API on port {port}: {cause}. Choose another with --port") from None
        self.port: int = self._door.getsockname()[1]

    def start(self, inner_port: Callable[[], int]) -> None:
        """`inner_port` is asked for each connection."""
        threading.Thread(target=self._admit, args=(inner_port,), daemon=True).start()

    def close(self) -> None:
        with self._door, contextlib.suppress(OSError):
            self._door.shutdown(socket.SHUT_RDWR)

    def _admit(self, inner_port: Callable[[], int]) -> None:
        with contextlib.suppress(OSError):  # It has been closed.
            while True:
                threading.Thread(target=_relay, args=(self._door.accept()[0], inner_port()), daemon=True).start()


def _relay(client: socket.socket, inner_port: int) -> None:
    with client, contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", inner_port)) as api:
        threading.Thread(target=_copy, args=(client, api, socket.SHUT_WR), daemon=True).start()
        _copy(api, client, socket.SHUT_RDWR)


def _copy(source: socket.socket, sink: socket.socket, then_shut: int) -> None:
    with contextlib.suppress(OSError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while data := source.recv(65536):
            sink.sendall(data)
    with contextlib.suppress(OSError):
        sink.shutdown(then_shut)
