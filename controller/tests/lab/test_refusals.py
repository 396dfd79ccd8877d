"""What `forestcast demo` refuses, before it builds anything."""

import json
import os

import pytest

from forestcast.cli.main import main
from forestcast.lab import system


@pytest.fixture
def refusal(capsys, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    monkeypatch.setenv("PATH", os.environ["PATH"])

    def refused(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(["demo", *arguments])
        return ended.value.code, capsys.readouterr().err

    return refused


@pytest.mark.parametrize(
    ("request_", "cause"),
    [
        ({"source": "cam", "receivers": ["tvv1"]}, "no host 'tvv1' (did you mean 'tv1'?)"),
        ({"source": "studio", "receivers": ["tv1"]}, "no host 'studio'"),
        ({"receivers": ["tv1"]}, "needs a source and receivers"),
        ({"source": "cam", "open_to_joins": True}, "needs a source and receivers"),
    ],
)
def test_a_request_that_cannot_be_streamed(refusal, tmp_path, request_, cause):
    (tmp_path / "r.json").write_text(json.dumps({**request_, "delay_bound_ms": 50}))

    code, message = refusal("teaching", str(tmp_path / "r.json"))

    assert code == 2
    assert cause in message


def test_options_that_contradict_each_other(refusal):
    assert refusal("--compare", "-a", "pa") == (2, "error: give --compare or --algorithm, not both\n")


def test_an_algorithm_that_makes_no_session(refusal):
    code, message = refusal("teaching", "-a", "E-MCF")

    assert code == 2
    assert "emcf ignores delay" in message


def test_a_user_who_is_not_root_is_told_to_use_sudo(refusal, monkeypatch):
    monkeypatch.setattr(system, "PACKAGES", {})

    code, message = refusal()

    assert code == 1
    assert "run it with sudo" in message


def test_missing_tools_are_named_by_their_packages(refusal, monkeypatch):
    monkeypatch.setattr(system, "PACKAGES", {"sh": "dash", "no-such-tool": "its-package", "nor-this": "its-package"})

    assert refusal() == (1, "error: the lab needs more system packages: apt-get install its-package\n")
