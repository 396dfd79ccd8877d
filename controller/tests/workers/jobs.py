"""Jobs for real worker processes, which import this module by its name."""

import os
import signal
import time
from pathlib import Path
from typing import NamedTuple


class Identify(NamedTuple):
    def run(self, fabric):
        return os.getpid(), fabric


class Raise(NamedTuple):
    error: Exception

    def run(self, fabric):
        raise self.error


class Hold(NamedTuple):
    """Write the worker's id to `path`, and keep the worker busy until that file is removed."""

    path: Path

    def run(self, fabric):
        self.path.write_text(str(os.getpid()))
        while self.path.exists():
            time.sleep(0.005)
        return "released"


class Crash(NamedTuple):
    def run(self, fabric):
        os.kill(os.getpid(), signal.SIGKILL)


class Unreadable:
    """Pickles in the controller, but fails when the worker unpickles it."""

    def __reduce__(self):
        return int, ("not a number",)
