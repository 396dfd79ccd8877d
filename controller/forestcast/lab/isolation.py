"""Namespaces that keep the lab apart from the machine.

Every process, device and scratch file of the lab lives in namespaces that the kernel removes when the program ends,
however it ends. There is no cleaning up that could be skipped.
"""

import contextlib
import ctypes
import os
import select
import signal
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

from forestcast.lab.system import LabError, run

SCRATCH = Path("/dev/shm")
"""After `isolate`, an empty file system in memory that only the lab sees."""

CLONE_NEWNS, CLONE_NEWPID, CLONE_NEWNET = 0x20000, 0x20000000, 0x40000000
MS_REC, MS_PRIVATE = 0x4000, 0x40000
PR_SET_PDEATHSIG = 1
WATCHED = {signal.SIGCHLD, signal.SIGINT, signal.SIGTERM, signal.SIGHUP}

_libc = ctypes.CDLL(None, use_errno=True)
_isolated = False


def isolate() -> None:
    """Carry on in new process, mount and network namespaces. A second call does nothing.

    This forks, so call it before starting threads. The original process stays behind to pass on signals and the
    exit status. Sockets opened earlier stay in the machine's network.
    """
    global _isolated
    if _isolated:
        return
    if sys.platform != "linux" or os.geteuid() != 0:
        raise LabError("the lab makes network namespaces, which takes root on Linux: run it with sudo")
    _check(_libc.unshare(CLONE_NEWPID), "make a process namespace")
    sys.stdout.flush()
    sys.stderr.flush()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, WATCHED)
    orphaned, parent_alive = os.pipe()
    if init := os.fork():
        _stand_in_for(init)
    os.close(parent_alive)
    _libc.prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    if select.select([orphaned], [], [], 0)[0]:
        os._exit(1)
    os.close(orphaned)
    # Process 1 must reap orphans and is deaf to most signals, so the program goes on as its child.
    if program := os.fork():
        _stand_in_for(program)
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    _check(_libc.unshare(CLONE_NEWNS), "make a mount namespace")
    _check(_libc.mount(None, b"/", None, MS_REC | MS_PRIVATE, None), "make mounts private (is / a mount point?)")
    _mount("proc", "/proc")
    _mount("tmpfs", str(SCRATCH))
    _isolated = True
    fresh_network()


def fresh_network() -> None:
    """Move this thread, and all that it starts from now on, to a network that has only loopback."""
    isolate()
    _check(_libc.unshare(CLONE_NEWNET), "make a network namespace")
    _mount("sysfs", "/sys")
    run("ip", "link", "set", "dev", "lo", "up")


@contextlib.contextmanager
def network_of(pid: int) -> Iterator[None]:
    """Within the block, this thread's new sockets and processes belong to the network of process `pid`."""
    with open("/proc/thread-self/ns/net") as home, open(f"/proc/{pid}/ns/net") as away:
        _check(_libc.setns(away.fileno(), CLONE_NEWNET), "enter a host's network")
        try:
            yield
        finally:
            _check(_libc.setns(home.fileno(), CLONE_NEWNET), "leave a host's network")


def _stand_in_for(child: int) -> NoReturn:
    """Pass signals on to `child`, and end as it ends."""
    while True:
        info = signal.sigwaitinfo(WATCHED)
        if info.si_signo != signal.SIGCHLD:
            from_terminal = info.si_signo == signal.SIGINT and info.si_code > 0
            if not from_terminal:  # Ctrl-C reaches the child by itself.
                os.kill(child, info.si_signo)
            continue
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == child:
                code = os.waitstatus_to_exitcode(ended[1])
                os._exit(code if code >= 0 else 128 - code)


def _mount(kind: str, place: str) -> None:
    _check(_libc.mount(kind.encode(), place.encode(), kind.encode(), 0, None), f"mount {place}")


def _check(result: int, action: str) -> None:
    if result:
        reason = os.strerror(ctypes.get_errno())
        raise LabError(f"the lab cannot {action}: {reason}. In a container it needs --privileged")
