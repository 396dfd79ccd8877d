import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from forestcast.control.storage.sqlite import FILE_NAME, SqliteStore
from forestcast.control.storage.store import REMOVE
from forestcast.errors import StoreError
from support import asking


def execute(path, script):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(script)


def test_records_and_the_probe_key_last(tmp_path):
    with closing(SqliteStore(tmp_path)) as store:
        key = store.probe_key()
        store.write([("host", "'; DROP TABLE records; --", {"a": 1}), ("host", "gone", 1), ("host", "gone", REMOVE)])
    with closing(SqliteStore(tmp_path)) as store:
        assert (store.read("host"), store.probe_key()) == ({"'; DROP TABLE records; --": {"a": 1}}, key)
    assert (tmp_path / FILE_NAME).stat().st_mode & 0o077 == 0


def test_a_second_controller_is_refused_until_the_first_has_gone(tmp_path):
    with closing(SqliteStore(tmp_path)), pytest.raises(StoreError, match="another controller is using"):
        SqliteStore(tmp_path)
    SqliteStore(tmp_path).close()


def test_a_full_disk_writes_none_of_a_batch_and_loses_nothing(tmp_path):
    with closing(SqliteStore(tmp_path)) as store:
        store.write([("host", "kept", 1)])
        store._db.execute("PRAGMA max_page_count = 5")
        with pytest.raises(StoreError, match="disk is full"):
            store.write([("host", "kept", REMOVE), ("host", "large", "x" * 100_000)])
        assert store.read("host") == {"kept": 1}


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: execute(path, "PRAGMA user_version = 3"), "format 3, from a newer Forestcast"),
        (lambda path: execute(path, "PRAGMA application_id = 7"), "not a Forestcast store"),
        (lambda path: path.write_bytes(b""), "is damaged"),
        (lambda path: path.write_bytes(b"not a database" * 99), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "is damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:4096] + b"\xff" * 8192), "is damaged"),
    ],
)
def test_a_store_that_cannot_be_read_is_explained_and_left_as_it_is(tmp_path, harm, message):
    SqliteStore(tmp_path).close()
    harm(path := tmp_path / FILE_NAME)
    before = path.read_bytes()
    with pytest.raises(StoreError, match=message):
        SqliteStore(tmp_path)
    assert path.read_bytes() == before


def test_a_store_of_format_1_is_raised_so_that_the_release_that_wrote_it_refuses_it(tmp_path):
    execute(tmp_path / FILE_NAME, Path(__file__).with_name("format-1.sql").read_text())
    SqliteStore(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as db:
        assert db.execute("PRAGMA user_version").fetchone() == (2,)


def test_a_state_directory_that_cannot_be_made_is_explained(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StoreError, match="as the state directory"):
        SqliteStore(tmp_path / "file" / "state")


def restart_on(sim, dump):
    """A dump is what a release has written. It must never be changed to make a test pass."""
    sim.crash()
    (sim.state_dir / FILE_NAME).unlink()
    execute(sim.state_dir / FILE_NAME, Path(__file__).with_name(dump).read_text())
    sim.start()


@pytest.mark.parametrize("rewritten", [False, True])
def test_a_store_of_format_1_with_displaced_sessions_opens_whole_and_they_go_home(sim, rewritten):
    sim.set_link("north", "east", False)
    restart_on(sim, "format-1-displaced.sql")
    sim.until(lambda: asking.state(sim) == asking.state(sim, "2") == "active")
    if rewritten:
        sim.run(3)
        sim.close()
        sim.start()
        sim.until(lambda: asking.state(sim) == asking.state(sim, "2") == "active")

    first, second, topology = sim.session("1"), sim.session("2"), asking.topology(sim)
    assert [first["request"][key] for key in ("bandwidth_mbps", "open_to_joins", "priority")] == [8, True, 2]
    assert (first["members"], "repaired" in asking.events(sim), asking.way(sim)) == (["tv3"], True, "south")
    assert sim.plane.reached("cam", "239.1.1.1") == ["tv1", "tv2", "tv3"]
    assert sim.create(second["request"], key="retry-me")["id"] == "2"
    assert [host["name"] for host in topology["hosts"]] == ["cam", "tv1", "tv2", "tv3", "tv4", "spare"]
    assert [server["name"] for server in topology["servers"] if server["drained"]] == ["nfv3"]
    link = asking.link(sim, "east", "far")
    assert (link["cost"], link["capacity_mbps"], link["used_ab_mbps"]) == (2, 50, 8)

    sim.set_link("north", "east", True)
    sim.until(lambda: [sim.session(number)["plan"]["cost"] for number in "12"] == [5, 9])
    assert sim.create(second["request"], group="239.3.3.3")["id"] == "4"


def test_a_store_of_format_1_opens_whole(sim):
    restart_on(sim, "format-1.sql")
    sim.until(lambda: asking.state(sim) == asking.state(sim, "2") == "active")

    first, second = sim.session("1"), sim.session("2")
    assert first["request"]["receivers"] == ["tv1", {"host": "tv2", "delay_bound_ms": 40}]
    assert (first["members"], first["plan"]["servers"], asking.events(sim)[:2]) == (
        ["tv3"],
        ["nfv1"],
        ["created", "joined"],
    )
    assert sim.plane.reached("cam", "239.1.1.1") == ["tv1", "tv2", "tv3"]
    assert (second["request"]["priority"], sim.plane.reached("cam", "ff3e::1")) == (3, ["tv2"])
    assert sim.create(second["request"], key="retry-me")["id"] == "2"
    topology = asking.topology(sim)
    assert [host["name"] for host in topology["hosts"]] == ["cam", "cam2", "tv1", "tv2", "tv3", "spare"]
    assert [server["state"] for server in topology["servers"]] == ["up", "drained"]
    link = asking.link(sim, "west", "north")
    assert (link["cost"], link["capacity_mbps"], link["used_ab_mbps"]) == (2, 50, 8)
    assert sim.create(second["request"], group="ff3e::2")["id"] == "4"
