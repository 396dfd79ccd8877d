"""What `forestcast serve` refuses, before it listens. It patches the process that runs it, so each has its own."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("words", "ending"),
    [
        ("--config-file bare.ini", "bare.ini, line 1: a setting must follow a section heading such as [forestcast]"),
        ("--config-file bar.ini", "cannot read bar.ini: no such file (did you mean 'bare.ini'?)"),
        ("teaching", "if teaching is a network, give it as --network teaching"),
        ("net.yaml", "if net.yaml is a network, give it as --network net.yaml"),
    ],
)
def test_a_refusal_to_start_says_what_to_do(tmp_path, words, ending):
    (tmp_path / "bare.ini").write_text("headroom_ms = 2\n")
    (tmp_path / "net.yaml").write_text("links: [{a: x, b: y}]\n")
    command = [sys.executable, "-c", "from forestcast.cli.main import main; main()", "serve", "--state-dir=state"]
    done = subprocess.run([*command, *words.split()], cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert done.returncode == 1
    assert done.stderr.endswith(f"{ending}\n")
