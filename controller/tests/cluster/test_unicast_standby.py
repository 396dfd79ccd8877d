"""Unicast obeys leadership."""

import contextlib

from benchmarks.emulator.controller import ControllerProcess, wait_for
from benchmarks.emulator.remote import Emulator
from forestcast.lab.etcd import EtcdCluster
from support.etcd import QUICK


def test_a_standby_writes_no_unicast_rule_until_it_leads(tmp_path):
    with contextlib.ExitStack() as cleanup:
        etcd = cleanup.enter_context(EtcdCluster(tmp_path, flags=QUICK))
        settings = {"etcd": etcd.urls[0], "unicast": True}
        leader = cleanup.enter_context(ControllerProcess(tmp_path / "leader", settings=settings))
        leader.wait_until("/leader")
        standby = cleanup.enter_context(ControllerProcess(tmp_path / "standby", settings=settings))
        standby.wait_until()
        network = cleanup.enter_context(Emulator({1: 2}, []))
        network.dial(standby.port)
        wait_for(lambda: network.roles() == {1: {0: "slave"}}, "the standby to yield")
        standby.get("/metrics")  # A turn of its loop.
        assert (network.changes()[0], network.tables_in_use()) == (0, set())

        leader.stop()
        wait_for(lambda: network.tables_in_use() == {0, 1, 2, 3}, "unicast's rules")
        assert "Traceback" not in standby.log
