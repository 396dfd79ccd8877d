"""The commands of the README and the tutorial work, and print what those pages show.

A `sh` block holds commands. A `console` block holds commands after `$ ` or `mininet> `, each followed by its output,
in which a line of `...` stands for any lines, and a measured figure for any figure.
"""

import contextlib
import re
import shlex

import pytest

from terminal import PROMPT, ROOT, Terminal, shell

RUN_ELSEWHERE = re.compile(
    r"scripts/(test|bench)|(pip|git|cd|apt-get|ryu-manager) |forestcast serve|(source|\.) \.venv"
)
"""These install, never end, or are this very run."""

MEASURED = re.compile(r"(?<![\d.])(\d+\.\d+(?![\d.])|[1-9]\d*(?= (sent|lost|packets|bytes|ms\))))")


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_commands_of_a_page(page, tmp_path):
    for folder in ("scripts", "topologies"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    steps = [step for step in read_steps((ROOT / page).read_text()) if not RUN_ELSEWHERE.match(step[1])]
    assert any(command.startswith("curl") for _, command, _ in steps)

    with contextlib.ExitStack() as stack:
        for prompt, command, shown in steps:
            if command.startswith("forestcast lab"):
                stack.close()
                lab = stack.enter_context(Terminal(command, cwd=tmp_path))
                printed = lab.read_until()
            elif prompt == PROMPT and command == "exit":
                status, printed = lab.finish(command)
                assert status == 0, printed
            elif prompt == PROMPT:
                printed = lab.type(command)
            else:
                done = shell(re.sub(r"^curl", "curl -sS --fail-with-body", command), cwd=tmp_path)
                printed = done.stdout
                assert bool(done.returncode) == (shown or "").startswith("error:"), f"{command}\n{printed}"
            assert shown is None or matches(shown, printed), f"{command}\nshown:\n{shown}\nprinted:\n{printed}"
            if command == "scripts/demo":
                assert "ryu-manager" in printed
                assert len(re.findall(r"^tv\d +nfv\d +([\d.]+ +){4}0 +0$", printed, re.MULTILINE)) == 6, printed


def read_steps(text):
    """Each command with its prompt, and the output that the page shows for it or None."""
    for kind, block in re.findall(r"^```(sh|console)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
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
    def words(text):
        return [" ".join(MEASURED.sub("N", line).split()) for line in text.splitlines() if line.strip()]

    pattern = "".join(r"(.*\n)*" if line == "..." else f"{re.escape(line)}\n" for line in words(shown))
    return re.fullmatch(pattern, "".join(f"{line}\n" for line in words(printed)))
