"""The scripts' own logic, with stand-ins for the programs that they run."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[3] / "scripts"
REAL = ("bash", "env", "dirname", "readlink", "uname", "grep", "mkdir", "id", "basename", "tee", "rm")
PRESENT = ("ovs-vswitchd", "ip", "ifconfig", "nft", "ethtool", "curl", "ping", "openssl", "git", "chown", "apt-get")
CHECKERS = ("forestcast", "ruff", "mypy", "lint-imports", "pytest", "python")


class Machine:
    """A checkout whose path has a space, on a machine whose every tool notes its arguments and succeeds."""

    def __init__(self, folder):
        self.root, self.bin, self.calls = folder / "a checkout", folder / "bin", folder / "calls"
        shutil.copytree(SCRIPTS, self.root / "scripts")
        self.bin.mkdir()
        for name in REAL:
            (self.bin / name).symlink_to(shutil.which(name))
        for name in (*PRESENT, *CHECKERS):
            self.add(name)
        self.add("sudo", 'shift; exec "$@"')

    def add(self, name, then=""):
        (self.bin / name).write_text(f'#!/bin/sh\necho "{name} $*" >>"{self.calls}"\n{then}\n')
        (self.bin / name).chmod(0o755)

    def run(self, script, *arguments, **variables):
        environment = {"PATH": os.fspath(self.bin), "USE_VENV": os.fspath(self.bin.parent), **variables}
        command = [self.root / "scripts" / script, *arguments]
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=60)

    def ran(self, program):
        lines = self.calls.read_text().splitlines() if self.calls.exists() else []
        return [line for line in lines if line.startswith(f"{program} ")]


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


def test_the_demo_says_what_it_installs_and_ends_as_the_demo_ends(machine):
    machine.add("forestcast", "exit 3")

    done = machine.run("demo", "geant", "--compare")

    assert done.returncode == 3
    assert "Installing system packages, as root: mininet\n" in done.stderr
    assert machine.ran("apt-get")[-1].endswith("--no-install-recommends mininet")
    assert machine.ran("forestcast") == ["forestcast demo --runtime ryu geant --compare"]


def test_nothing_is_installed_twice(machine):
    machine.add("mnexec")

    assert machine.run("demo").returncode == 0
    assert machine.ran("apt-get") == []


def test_an_environment_that_is_the_users_own_is_never_removed(machine):
    (machine.root / ".venv").mkdir()
    (machine.root / ".venv" / "precious").touch()

    done = machine.run("demo", USE_VENV="")

    assert done.returncode == 1
    assert "these scripts did not make it" in done.stderr
    assert (machine.root / ".venv" / "precious").exists()


def test_a_failed_installation_stops_the_demo(machine):
    machine.add("apt-get", "exit 100")

    done = machine.run("demo")

    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, "error: apt-get could not install mininet")
    assert machine.ran("forestcast") == []


@pytest.mark.parametrize(
    ("program", "parts"), [("ruff", "lint"), ("mypy", "lint"), ("lint-imports", "lint"), ("pytest", "unit mininet")]
)
def test_any_failed_check_fails_the_run_and_the_rest_still_run(machine, program, parts):
    machine.add(program, "exit 1")

    done = machine.run("test")

    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, f"error: these checks failed: {parts}")
    assert len(machine.ran("pytest")) == 3


@pytest.mark.parametrize("script", ["test", "bench"])
def test_an_unknown_part_is_refused_before_anything_is_installed(machine, script):
    done = machine.run(script, "nonsense")

    assert done.returncode == 1
    assert "called nonsense: choose from" in done.stderr
    assert machine.ran("apt-get") == []


def test_every_benchmark_runs_and_its_output_is_kept(machine):
    (machine.root / "benchmarks").mkdir()
    for name, text in {"one": 'if __name__ == "__main__":', "two": 'if __name__ == "__main__":', "helper": ""}.items():
        (machine.root / "benchmarks" / f"{name}.py").write_text(text)
    machine.add("python", 'echo "figures of $2"; test "$2" != benchmarks.one')

    done = machine.run("bench")

    assert (done.returncode, done.stderr.splitlines()[-1]) == (1, "error: these benchmarks failed: one")
    assert machine.ran("python") == ["python -m benchmarks.one", "python -m benchmarks.two"]
    assert (machine.root / "results" / "two.txt").read_text() == "figures of benchmarks.two\n"
