"""The commands of the README and the tutorial work, and print what those pages show.

A `sh` block holds commands, and a `python` block a program. A `console` block holds commands after `$ ` or `mininet> `,
each followed by its output, in which `...` stands for any text or lines, and a measured figure for any figure.
"""

import contextlib
import re
import shlex
import time

import pytest

from forestcast.lab.controller import FAULT
from terminal import PROMPT, ROOT, Terminal, shell

RUN_ELSEWHERE = re.compile(
    r"scripts/(test|bench)|(pip|git|cd|apt-get|ryu-manager) |forestcast serve|(source|\.) \.venv"
)
"""These install, never end, or are this very run."""

MEASURED = re.compile(r"\d{4}-\d\d-\d\d \S+|(?<![\d.])(\d+\.\d+(?![\d.])|[1-9]\d*(?= (sent|lost|packets|ms\))))")
LOOKS_ONLY = re.compile(r"forestcast session (list|show)")
"""A reader takes a moment to type these, and would ask again if the controller were still at work."""


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_commands_of_a_page(page, tmp_path):
    for folder in ("scripts", "topologies"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    steps = [step for step in read_steps((ROOT / page).read_text()) if not RUN_ELSEWHERE.match(step[1])]
    assert any(command.startswith("curl") for _, command, _ in steps)

    stale = []
    with Reader(tmp_path) as reader:
        for prompt, command, shown in steps:
            deadline = time.monotonic() + (20 if LOOKS_ONLY.match(command) else 0)
            printed = reader.run(prompt, command, fails=(shown or "").startswith("error:"))
            while not matches(shown, printed) and time.monotonic() < deadline:
                printed = reader.run(prompt, command)
            if not matches(shown, printed):
                stale.append(f"{prompt}{command}\nis shown as:\n{shown}\nand printed:\n{printed}")
            if command == "scripts/demo":
                assert "ryu-manager" in printed
                assert len(re.findall(r"^tv\d +nfv\d +([\d.]+ +){4}0 +0$", printed, re.MULTILINE)) == 6, printed
    assert not stale, "\n".join(stale)


class Reader(contextlib.ExitStack):
    """Has one terminal for the lab, and another for all else."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.lab = folder, None

    def run(self, prompt, command, fails=False):
        if command.startswith("forestcast lab"):
            self.close()
            self.lab = self.enter_context(Terminal(f"{command} --logs logs", cwd=self.folder))
            self.callback(lambda: self.check_log((self.folder / "logs" / "controller.log").read_text()))
            return self.lab.read()
        if prompt == PROMPT and command != "exit":
            return self.lab.type(command)
        if prompt == PROMPT:
            status, printed = self.lab.finish(command)
        else:
            done = shell(re.sub(r"^curl", "curl -sS --fail-with-body", command), cwd=self.folder)
            status, printed = done.returncode, done.stdout
        assert bool(status) == fails, f"{command}\n{printed}"
        return printed

    @staticmethod
    def check_log(text):
        assert not FAULT.search(text), text


def read_steps(text):
    """Each command with its prompt, and the output that the page shows for it or None."""
    for kind, block in re.findall(r"^```(sh|console|python)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if kind == "python":
            yield "", shlex.join(["python", "-c", block]), None
            continue
        lines = block.splitlines()
        while lines:
            prompt = "" if kind == "sh" else PROMPT if lines[0].startswith(PROMPT) else "$ "
            command = lines.pop(0).removeprefix(prompt)
            while is_unfinished(command):
                command += "\n" + lines.pop(0)
            shown = []
            while kind == "console" and lines and not lines[0].startswith(("$ ", PROMPT)):
                shown.append(lines.pop(0))
            if shlex.split(command, comments=True):
                command = re.sub(r"^(sudo )?(\.venv/bin/)?|\s+# .*$", "", command)
                yield prompt, command, "\n".join(shown) if kind == "console" else None


def is_unfinished(command):
    try:
        shlex.split(command, comments=True)
    except ValueError:
        return True
    return False


def matches(shown, printed):
    if shown is None:
        return True

    def words(text):
        return [" ".join(MEASURED.sub("N", line).split()) for line in text.splitlines() if line.strip()]

    lines = (
        r"(.*\n)*" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n" for line in words(shown)
    )
    pattern = "".join(lines)
    return re.fullmatch(pattern, "".join(f"{line}\n" for line in words(printed)))
