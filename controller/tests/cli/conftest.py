import json
from dataclasses import dataclass

import pytest

from forestcast.cli.main import main


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    @property
    def rows(self):
        return [line.split() for line in self.out.splitlines()]


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Runs `forestcast` with these words, in an empty directory and with none of the user's settings."""
    monkeypatch.chdir(tmp_path)
    for variable in ("FORESTCAST_URL", "FORESTCAST_API_TOKEN", "FORESTCAST_CA_FILE", "FORCE_COLOR"):
        monkeypatch.delenv(variable, raising=False)

    def run(words, *more):
        with pytest.raises(SystemExit) as end:
            main([*words.split(), *more])
        return Outcome(end.value.code or 0, *capsys.readouterr())

    return run
