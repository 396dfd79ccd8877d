"""The controller, run in the lab just as an operator would run it."""

import importlib.util
import os
import re
import shutil
import signal
import subprocess
import sysconfig
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from forestcast.lab.client import Api
from forestcast.lab.system import LabError, wait_for

OPENFLOW_PORT = 6653
FAULT = re.compile(r"Traceback \(most recent call last\)|OpenFlow error|\bCRITICAL\b")
NOT_INHERITED = re.compile("FORESTCAST_(.*TLS|API_HOST$)")
"""The lab talks plain HTTP on loopback, whatever the user's environment says for a real controller."""


def installed_runtime() -> Literal["ryu", "os-ken"]:
    return "ryu" if importlib.util.find_spec("ryu") else "os-ken"


@dataclass(frozen=True)
class ControllerOptions:
    runtime: Literal["ryu", "os-ken"] = field(default_factory=installed_runtime)
    apps: tuple[str, ...] = ()
    """Other Ryu apps to run beside Forestcast."""
    settings: Mapping[str, object] = field(default_factory=dict)
    """By their names in the settings file, such as `headroom_ms`."""
    flags: tuple[str, ...] = ()
    """More words for its command line."""
    api_port: int = 8080


class ControllerProcess:
    """It keeps its state directory and its log from one start to the next."""

    def __init__(self, options: ControllerOptions, state_dir: Path, log: Path, network_file: Path | None) -> None:
        self.options = options
        self.state_dir = state_dir
        self.log = log
        settings = {"network": network_file, "state_dir": state_dir, **options.settings}
        inherited = {name: value for name, value in os.environ.items() if not NOT_INHERITED.match(name)}
        merged = {**inherited, **{f"FORESTCAST_{name.upper()}": value for name, value in settings.items()}}
        self._environment = {name: str(value) for name, value in merged.items() if value is not None}
        self.api = Api(options.api_port, self._environment.get("FORESTCAST_API_TOKEN"))
        self.process: subprocess.Popen[bytes] | None = None
        self._judged = 0
        log.write_bytes(b"")

    @property
    def command(self) -> list[str]:
        # Every address here is the lab's own: loopback, and the wires to the switches.
        flags = ["--ofp-listen-host", "0.0.0.0", "--wsapi-port", str(self.options.api_port), *self.options.flags]
        if self.options.runtime == "ryu":
            return [_script("ryu-manager"), *flags, "forestcast.app", *self.options.apps]
        return [_script("forestcast"), "serve", *flags, *self.options.apps]

    @property
    def running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def start(self) -> None:
        with open(self.log, "ab") as log:
            self.process = subprocess.Popen(
                self.command,
                env=self._environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def wait_until_listening(self, timeout_s: float = 120) -> None:
        wait_for(self._health, "the controller to listen", timeout_s)

    def wait_until_healthy(self, timeout_s: float = 300) -> None:
        """The first start on a machine compiles the planner, which may take a minute."""
        wait_for(lambda: self._health() == 200, "the controller to be healthy", timeout_s, every_s=0.1)

    def _health(self) -> int | None:
        if not self.running:
            raise LabError(f"the controller has ended. Its last words:\n{self.last_words()}")
        return self.api.health()

    def send(self, number: signal.Signals) -> None:
        if self.process:
            self.process.send_signal(number)

    def stop(self, number: signal.Signals = signal.SIGTERM) -> int:
        """Signal the controller alone, not its workers, and return its exit status."""
        assert self.process
        self.send(number)
        return self.process.wait(30)

    def kill(self) -> None:
        self.stop(signal.SIGKILL)

    def end(self) -> None:
        """Kill the controller with its workers."""
        if self.process and self.running:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def last_words(self, lines: int = 30) -> str:
        return "\n".join(self.log.read_text(errors="replace").splitlines()[-lines:])

    def new_faults(self) -> list[str]:
        """Tracebacks and OpenFlow errors logged since the last call, each with the lines that follow it."""
        lines = self.log.read_text(errors="replace").splitlines()
        first, self._judged = self._judged, len(lines)
        return ["\n".join(lines[n : n + 25]) for n in range(first, len(lines)) if FAULT.search(lines[n])]


def _script(name: str) -> str:
    """This installation's own, even under sudo, which resets PATH."""
    found = shutil.which(name, path=sysconfig.get_path("scripts")) or shutil.which(name)
    if not found:
        raise LabError(f"{name} is not installed")
    return found
