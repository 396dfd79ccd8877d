"""`forestcast lab` and shell commands, driven as from a terminal."""

import os
import select
import subprocess
import sysconfig
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
PROMPT = "mininet> "
TIMEOUT_S = 240
"""Enough for the planner's first compilation on a slow machine."""


def environment(**more):
    """This installation's commands come first, and the scripts use it in place of making their own."""
    scripts = sysconfig.get_path("scripts")
    path = f"{scripts}{os.pathsep}{os.environ['PATH']}"
    return {**os.environ, "PATH": path, "USE_VENV": os.path.dirname(scripts), "no_proxy": "*", **more}


def shell(command, cwd=ROOT):
    """The finished command, with all that it printed in `stdout`."""
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.run(
        ["bash", "-euo", "pipefail", "-c", command], cwd=cwd, env=environment(), timeout=TIMEOUT_S, **streams
    )


class Terminal:
    """A command that stays running, in a process group of its own."""

    def __init__(self, command, cwd=ROOT, **variables):
        streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "bufsize": 0}
        # Tests that run as a script's background job inherit an ignored SIGINT, which no terminal would hand on.
        words = ["env", "--default-signal=INT", "bash", "-c", f"exec {command}"]
        self.process = subprocess.Popen(words, cwd=cwd, env=environment(**variables), start_new_session=True, **streams)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        with self.process:
            self.process.kill()

    def read(self):
        """All that it prints before its next prompt."""
        seen, deadline = b"", time.monotonic() + TIMEOUT_S
        while seen.rpartition(b"\n")[2] != PROMPT.encode():
            ready = select.select([self.process.stdout], [], [], max(0, deadline - time.monotonic()))[0]
            chunk = ready and self.process.stdout.read(65536)
            assert chunk, f"no prompt came, after:\n{seen.decode(errors='replace')}"
            seen += chunk
        return seen.decode().removesuffix(PROMPT)

    def type(self, line):
        """What the prompt answers."""
        self.process.stdin.write(f"{line}\n".encode())
        return self.read()

    def finish(self, last_line=""):
        """Its exit status and its last output."""
        output = self.process.communicate(f"{last_line}\n".encode() if last_line else None, timeout=60)[0]
        return self.process.returncode, output.decode()
