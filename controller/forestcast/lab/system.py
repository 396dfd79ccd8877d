"""Running the machine's tools, and waiting for what they do."""

import contextlib
import os
import shutil
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from forestcast.errors import ForestcastError

T = TypeVar("T")

PACKAGES = {
    "mnexec": "mininet",
    "ovs-vswitchd": "openvswitch-switch",
    "ip": "iproute2",
    "tc": "iproute2",
    "ifconfig": "net-tools",
    "nft": "nftables",
    "ethtool": "ethtool",
}


class LabError(ForestcastError):
    """The lab could not be built, or something in it did not happen in time."""


def require_tools() -> None:
    """Fail with the Debian packages to install, unless every tool that the lab runs is there."""
    folders = os.environ.get("PATH", os.defpath).split(os.pathsep)
    os.environ["PATH"] = os.pathsep.join(dict.fromkeys([*folders, "/usr/local/sbin", "/usr/sbin", "/sbin"]))
    missing = dict.fromkeys(package for tool, package in PACKAGES.items() if not shutil.which(tool))
    if missing:
        raise LabError(f"the lab needs more system packages: apt-get install {' '.join(missing)}")


def run(*command: object, stdin: str = "") -> str:
    """Run a command, without a shell, and return its output."""
    words = [str(word) for word in command]
    done = subprocess.run(words, input=stdin, capture_output=True, text=True, check=False)
    if done.returncode:
        raise LabError(f"`{' '.join(words)}` failed: {done.stderr.strip() or done.stdout.strip()}")
    return done.stdout


def succeeds(*command: object) -> bool:
    try:
        run(*command)
    except LabError:
        return False
    return True


def set_sysctls(values: dict[str, int]) -> None:
    """Set those of the keys under /proc/sys/net that the kernel has. They hold for this network namespace alone."""
    for key, value in values.items():
        with contextlib.suppress(FileNotFoundError):
            Path("/proc/sys/net", key).write_text(str(value))


def favour(pid: int) -> None:
    """Let a process that stands in for hardware run ahead of ordinary work, where the kernel allows it."""
    with contextlib.suppress(OSError):
        os.setpriority(os.PRIO_PROCESS, pid, -15)
        os.sched_setscheduler(pid, os.SCHED_RR, os.sched_param(1))


def wait_for(condition: Callable[[], T | None], what: str, timeout_s: float = 20, every_s: float = 0.05) -> T:
    """Return the first true value of `condition`. `what` completes the sentence "gave up waiting for ..."."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise LabError(f"gave up waiting for {what} after {timeout_s:g} s")
        time.sleep(every_s)
    return value
