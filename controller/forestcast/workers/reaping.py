"""Keeps every worker a child of the controller, which ends with it. Only Linux has the means."""

import ctypes
import os
import signal
import sys
import time

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def adopt_orphans() -> bool:
    """Become the parent of those who come of `fork_sibling`. Says whether that is possible."""
    return _prctl(_PR_SET_CHILD_SUBREAPER, 1)


def fork_sibling() -> bool:
    """Fork a process that has this one's parent. Returns True in the new one."""
    if between := os.fork():
        os.waitpid(between, 0)
        return False
    between = os.getpid()
    if os.fork():
        os._exit(0)
    while os.getppid() == between:
        time.sleep(0.001)
    return True


def die_with(parent: int) -> None:
    """Even in the middle of a solver's call, and even when the parent is killed outright."""
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    if os.getppid() != parent:
        sys.exit()


def _prctl(option: int, value: int) -> bool:
    return sys.platform == "linux" and ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value)) == 0
