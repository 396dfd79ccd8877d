"""`forestcast state export` and `import`, with both stores."""

import json
import shutil
import subprocess
import sys
from contextlib import closing

import pytest

from forestcast.cli.main import main
from forestcast.cluster.client import Etcd
from forestcast.cluster.replica import Replica
from forestcast.network.model import Host
from support import asking
from support.networks import GROUP, PLAIN, REQUEST, diamond
from support.simulation import Simulation


@pytest.fixture
def state(capsys, config, monkeypatch):
    """Runs `forestcast state`, and gives its exit status and its complaint."""
    monkeypatch.setenv("FORESTCAST_ETCD_PREFIX", config.etcd_prefix)
    monkeypatch.setenv("FORESTCAST_ETCD", config.etcd[0])

    def state(*words):
        with pytest.raises(SystemExit) as end:
            main(["state", *map(str, words)])
        return end.value.code or 0, capsys.readouterr().err

    return state


@pytest.fixture
def sim(tmp_path):
    sim = Simulation(diamond(), tmp_path / "old")
    sim.create(REQUEST, key="once", bandwidth_mbps=5)
    sim.create(PLAIN, group="239.1.1.2", protection="best_effort")
    sim.call(lambda op: op.put_host(Host("Zürich", "far", 77)))
    asking.patch_link(sim, "east", "far", cost=3)
    yield sim
    sim.close()


@pytest.fixture
def backup(sim, state, tmp_path):
    """Taken while the controller runs."""
    assert state("export", tmp_path / "backup.json", "--state-dir", sim.state_dir) == (0, "")
    return tmp_path / "backup.json"


def test_a_backup_moves_through_etcd_and_is_restored_whole_without_a_rule_changed(sim, state, backup, tmp_path):
    sim.crash()
    assert state("import", backup) == state("export", tmp_path / "again.json") == (0, "")
    assert (tmp_path / "again.json").read_text() == backup.read_text()
    assert state("import", tmp_path / "again.json", "--state-dir", tmp_path / "new") == (0, "")

    sim.state_dir, sim.writes = tmp_path / "new", []
    sim.start()
    sim.until(lambda: asking.state(sim, "1") == asking.state(sim, "2") == "active")
    assert (sim.writes, sim.plane.reached("cam", GROUP)) == ([], ["tv1", "tv2"])
    assert sim.create(REQUEST, key="once", bandwidth_mbps=5)["id"] == "1"
    assert asking.link(sim, "east", "far")["cost"] == 3
    assert "Zürich" in [host["name"] for host in asking.topology(sim)["hosts"]]


def test_a_restore_after_a_crash_is_not_overridden_by_what_came_later(sim, state, backup, tmp_path):
    sim.call(lambda op: op.delete_session("1"))
    shutil.copytree(sim.state_dir, killed := tmp_path / "killed")  # As `kill -9` leaves it, with its log.
    sim.crash()
    code, complaint = state("import", backup, "--state-dir", killed)
    assert (bool(code), "not empty" in complaint) == (True, True)

    (killed / "forestcast.db").unlink()
    assert state("import", backup, "--state-dir", killed) == (0, "")
    sim.state_dir = killed
    sim.start()
    sim.until(lambda: sim.plane.reached("cam", GROUP) == ["tv1", "tv2"])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: text.replace("239.1.1.2", "239.1.1.3"), "checksum"),
        (lambda text: text.replace('"forestcast_state": 2', '"forestcast_state": 99'), "newer Forestcast"),
        (lambda text: "[]", "not a file from"),
    ],
)
def test_a_damaged_file_changes_nothing(state, backup, config, tmp_path, spoil, cause):
    backup.write_text(spoil(backup.read_text()))
    for target in [], ["--state-dir", tmp_path / "new"]:
        code, complaint = state("import", backup, *target)
        assert (bool(code), cause in complaint) == (True, True)
    with closing(Etcd(config)) as etcd:
        assert (Replica(etcd).values, (tmp_path / "new").exists()) == ({}, False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_has_saved_is_read(state, backup, tmp_path, encoding):
    text = json.dumps(json.loads(backup.read_text()), indent=4, ensure_ascii=False, sort_keys=True)
    backup.write_text(text, encoding, newline="\r\n")
    assert state("import", backup, "--state-dir", tmp_path / "new") == (0, "")


def test_a_store_in_use_or_not_empty_is_refused(state, backup, config, win, tmp_path):
    idle = Simulation(diamond(), tmp_path / "idle")
    assert "another controller is using" in state("import", backup, "--state-dir", idle.state_dir)[1]
    idle.close()
    assert state("import", backup, "--state-dir", idle.state_dir) == (0, "")

    candidate, _ = win(config)
    assert "a controller is using" in state("import", backup)[1]
    candidate.resign()
    assert state("import", backup) == (0, "")
    assert "not empty" in state("import", backup)[1]


def test_an_export_that_works_prints_no_warning(sim, tmp_path):
    """Cron mails whatever a backup prints there. Libraries warn when first imported, hence a process of its own."""
    command = [sys.executable, "-c", "from forestcast.cli.main import main; main()", "state", "export", "backup.json"]
    done = subprocess.run([*command, "--state-dir=old"], cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
