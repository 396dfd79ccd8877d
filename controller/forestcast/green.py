"""Green threads, on which Ryu runs its applications: all that Forestcast uses of eventlet, but for its HTTP server.

A green thread runs until it waits, so code between two waits needs no lock, and long work must call `give_way`.
"""

import socket as _socket
from collections.abc import Callable
from typing import Protocol

import eventlet
from eventlet import Event, Timeout, getcurrent, sleep, spawn, spawn_after, spawn_n
from eventlet.green import socket, ssl, subprocess
from eventlet.hubs import notify_opened
from eventlet.patcher import original
from eventlet.queue import Empty
from eventlet.queue import LightQueue as Queue
from eventlet.semaphore import Semaphore

__all__ = [
    "Empty",
    "Event",
    "Queue",
    "Semaphore",
    "Timeout",
    "Timer",
    "call_later",
    "getcurrent",
    "give_way",
    "listen",
    "notify_opened",
    "original",
    "sleep",
    "socket",
    "spawn",
    "spawn_after",
    "spawn_n",
    "ssl",
    "subprocess",
    "wait_readable",
    "wait_writable",
]


class Timer(Protocol):
    def cancel(self) -> None: ...


def give_way() -> None:
    """Let every other green thread that is ready run first."""
    eventlet.sleep(0)


def call_later(seconds: float, function: Callable[[], object]) -> Timer:
    """`function` must not wait. Unlike `spawn_after`, a cancelled timer leaves nothing for the cycle collector."""
    return eventlet.hubs.get_hub().schedule_call_global(seconds, function)


def wait_readable(connection: _socket.socket) -> None:
    """Gives way even if there is something to read already."""
    eventlet.hubs.trampoline(connection, read=True)


def wait_writable(connection: _socket.socket) -> None:
    eventlet.hubs.trampoline(connection, write=True)


def listen(host: str, port: int, backlog: int) -> _socket.socket:
    """Raises `OSError` if the port is taken: with eventlet's default, a second controller would share it unnoticed."""
    family = _socket.AF_INET6 if ":" in host else _socket.AF_INET
    return eventlet.listen((host, port), family, backlog=backlog, reuse_port=False)
