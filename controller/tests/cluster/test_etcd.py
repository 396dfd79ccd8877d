"""The store in etcd when things go wrong: fencing, writes cut short, members that die, and a door that is locked."""

import itertools
import signal
import subprocess
from contextlib import closing
from dataclasses import replace

import pytest

from forestcast.cluster import client, layout
from forestcast.cluster.candidate import Candidate, Verdict, is_ahead
from forestcast.cluster.client import Etcd, check_certificates
from forestcast.cluster.config import ClusterConfig
from forestcast.cluster.replica import Replica
from forestcast.control.storage.store import REMOVE
from forestcast.errors import InvalidInput, StoreError


def stored(config, kind="host"):
    with closing(Etcd(config)) as etcd:
        return Replica(etcd).records().read(kind)


def test_a_deposed_leader_writes_nothing(config, win):
    old, old_store = win(config)
    old.resign()
    new, new_store = win(config)
    new_store.write([("host", "a", "new")])
    for batch in ([("host", "a", "old")], [("host", str(n), "old") for n in range(200)]):
        with pytest.raises(StoreError, match="does not hold the leader's lease"):
            old_store.write(batch)
    old.raise_generation(99)
    assert stored(config) == {"a": "new"}
    assert (old.check().verdict, new.check().verdict, new.generation) == (Verdict.DEPOSED, Verdict.LEADING, 2)


def test_a_lease_that_ran_out_is_taken_again_if_no_other_has_led(config, win):
    leader, store = win(config)
    leader.resign()
    with closing(Etcd(config)) as etcd:
        vacant, rival = Replica(etcd), Candidate(etcd, None)
        assert (leader.check().verdict, leader.generation) == (Verdict.LEADING, 1)
        store.write([("host", "a", 1)])
        leader.resign()
        assert rival.campaign(vacant) is None, "its copy lacks a record"
        rival.lease.abandon()


def test_a_write_that_is_held_up_cannot_undo_a_later_one(config, win, monkeypatch):
    _, store = win(config)
    held = []

    def hold_up(*transaction):
        held.append(transaction)
        raise StoreError("timed out")

    with monkeypatch.context() as patched, pytest.raises(StoreError):
        patched.setattr(store._etcd, "transact", hold_up)
        store.write([("host", "a", "taken back")])
    store.write([("host", "a", REMOVE)])
    assert not store._etcd.transact(*held[0]).succeeded
    assert stored(config) == {}


def test_a_write_whose_answer_was_lost_succeeds_when_it_is_sent_again(config, win, monkeypatch):
    _, store = win(config)
    transact = store._etcd.transact
    monkeypatch.setattr(store._etcd, "transact", lambda *each: [transact(*each), transact(*each)][1])
    store.write([("host", "a", 1)])
    assert stored(config) == {"a": 1}


@pytest.mark.parametrize("successor", [False, True])
def test_a_large_batch_cut_short_anywhere_is_all_or_nothing(config, win, monkeypatch, successor):
    monkeypatch.setattr("forestcast.cluster.store.MAX_OPERATIONS", 4)
    before, after = {"gone": 0, "0": 0}, dict.fromkeys("01234", 1)
    outcomes = []
    for allowed in itertools.count():
        config = replace(config, etcd_prefix=f"{config.etcd_prefix}{allowed}")
        leader, store = win(config)
        store.write([("host", *item) for item in before.items()])
        calls = itertools.count()

        def failing(*transaction, transact=store._etcd.transact, calls=calls, allowed=allowed):
            if next(calls) == allowed:
                raise StoreError("cut short")
            return transact(*transaction)

        monkeypatch.setattr(store._etcd, "transact", failing)
        try:
            store.write([("host", "gone", REMOVE), *(("host", *item) for item in after.items())])
            break
        except StoreError:
            outcomes.append(found := stored(config))
        if successor:
            leader.resign()
            _, store = win(config)
        store.write([("host", "0", "later")])
        assert stored(config) == found | {"0": "later"}
        assert store._etcd.read_all(layout.STAGED)[1] == []
    assert outcomes == [before] * 2 + [after] * 3


def test_a_replica_follows_and_outlives_a_compaction(config, win, monkeypatch):
    monkeypatch.setattr("forestcast.cluster.replica.SILENCE_S", 0.3)
    leader, store = win(config)
    with closing(Etcd(config)) as etcd:
        replica = Replica(etcd)
        for name in "ab":
            store.write([("host", name, 1)])
        etcd.compact(leader.check().revision)
        store.write([("host", "a", REMOVE)])
        replica.follow()
        store.write([("host", "c", 1)])
        leader.resign()
        while replica.leader:
            replica.follow()
        assert replica.records().read("host") == {"b": 1, "c": 1}


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        (layout.TERM, layout.Term("x", 1, 3).encode(), "format 3, from a newer Forestcast"),
        (layout.TERM, b"[]", "is damaged: its key term"),
        ("records/host/a/0000", b"rubbish", "is damaged: its host records"),
    ],
)
def test_state_that_cannot_be_read_is_explained(config, key, value, message):
    with closing(Etcd(config)) as etcd, pytest.raises(StoreError, match=message):
        etcd.transact([], [etcd.put(key, value)])
        Replica(etcd).term()
        stored(config)


def test_one_prefix_does_not_see_another_that_begins_like_it(config, win):
    win(replace(config, etcd_prefix=config.etcd_prefix.rstrip("/") + "2"))[1].write([("host", "a", 1)])
    with closing(Etcd(replace(config, etcd_prefix=config.etcd_prefix.rstrip("/")))) as etcd:
        assert etcd.read_all()[1] == []


def test_three_members_lose_one_and_the_leader_nothing(own_etcd, win):
    cluster = own_etcd(3)
    leader, store = win(config := ClusterConfig(cluster.urls))
    first, second, _ = cluster.members
    first.send(signal.SIGSTOP)  # Worse than dead: it takes connections, and answers none.
    store.write([("host", "a", 1)])
    first.send(signal.SIGCONT)
    second.kill()
    store.write([("host", "b", 1)])
    assert (leader.check().verdict, leader.generation, stored(config)) == (Verdict.LEADING, 1, {"a": 1, "b": 1})


def test_tls_with_a_client_certificate(own_etcd, win, tmp_path, monkeypatch):
    cert, key = str(tmp_path / "cert.pem"), str(tmp_path / "key.pem")
    make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /O=test"
    subprocess.run([*make.split(), "-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key], check=True)
    flags = [f"--cert-file={cert}", f"--key-file={key}", f"--trusted-ca-file={cert}", "--client-cert-auth"]
    config = ClusterConfig(own_etcd(1, flags, scheme="https").urls, etcd_ca_file=cert, etcd_cert=cert, etcd_key=key)
    check_certificates(config)
    win(config)[1].write([("host", "a", 1)])
    assert stored(config) == {"a": 1}

    monkeypatch.setattr(client, "PATIENCE_S", 0.2)
    with pytest.raises(StoreError, match="its certificate is not trusted"):
        stored(replace(config, etcd_ca_file=None))
    with pytest.raises(StoreError, match="cannot use etcd at https"):
        stored(replace(config, etcd_cert=None, etcd_key=None))
    with pytest.raises(InvalidInput, match="FORESTCAST_ETCD_CA_FILE: not PEM"):
        check_certificates(replace(config, etcd_ca_file=key))


def test_a_user_with_rights_to_the_prefix_alone_logs_in_and_does_so_again(own_etcd, win):
    open_door = ClusterConfig(own_etcd(1, ["--bcrypt-cost=4"]).urls)
    with closing(Etcd(open_door)) as admin:
        for name in ("root", "forestcast"):
            admin._call("auth/user/add", {"name": name, "password": f"{name}'s secret"})
            admin._call("auth/role/add", {"name": name})
            admin._call("auth/user/grant", {"user": name, "role": name})
        admin._call("auth/role/grant", {"name": "forestcast", "perm": {"permType": "READWRITE", **admin._span("")}})
        admin._call("auth/enable", {})
    config = replace(open_door, etcd_user="forestcast", etcd_password="forestcast's secret")
    leader, store = win(config)
    store._etcd._session.headers["Authorization"] = "expired.1"
    store.write([("host", "a", 1)])
    assert stored(config) == {"a": 1}
    with closing(Etcd(config)) as etcd:
        replica = Replica(etcd)
        leader.resign()
        while replica.leader:
            replica.follow()
    for changes, message in [
        ({"etcd_password": "wrong"}, "authentication failed"),
        ({"etcd_user": None, "etcd_password": None}, "set FORESTCAST_ETCD_USER"),
        ({"etcd_prefix": "/theirs"}, "permission denied"),
    ]:
        with pytest.raises(StoreError, match=message):
            stored(replace(config, **changes))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"etcd": ("127.0.0.1:2379",)}, "is not a URL such as"),
        ({"etcd": ("http://127.0.0.1:port",)}, "is not a URL such as"),
        ({"etcd": ("http://127.0.0.1:2379/v3",)}, "is not a URL such as"),
        ({"etcd": ("http://me:secret@127.0.0.1",)}, "^FORESTCAST_ETCD must hold no user or password$"),
        ({"etcd": ("http://127.0.0.1",), "etcd_ca_file": "ca.pem"}, "is not https"),
        ({"etcd_user": "me"}, "both"),
        ({"advertise_url": "javascript:alert(1)"}, "FORESTCAST_ADVERTISE_URL"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(InvalidInput, match=message):
        ClusterConfig(**settings)


def test_generation_ids_wrap_round():
    assert [is_ahead(*pair) for pair in [(2, 1), (1, 1), (1, 2), (1, 2**64 - 2), (2**64 - 2, 1)]] == [1, 0, 0, 1, 0]
