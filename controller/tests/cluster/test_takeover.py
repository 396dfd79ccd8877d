"""Two real controllers, one under each runtime, on a real etcd and emulated switches."""

import contextlib
import itertools
import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks.emulator.controller import ControllerProcess, wait_for
from benchmarks.emulator.network import Cable
from benchmarks.emulator.remote import Emulator
from forestcast.cli.client import Client
from forestcast.lab.etcd import EtcdCluster
from support.etcd import QUICK

PORTS = {1: 3, 2: 3, 3: 3}
CABLES = [Cable((1, 1), (2, 2), 1), Cable((2, 1), (3, 2), 1), Cable((3, 1), (1, 2), 1)]
_NUMBERS = itertools.count(1)


def new_request():
    group = "239.1.{}.{}".format(*next(_NUMBERS).to_bytes(2))
    return {"group": group, "source": "1:3", "receivers": ["2:3", "3:3"], "delay_bound_ms": 5000, "algorithm": "pa"}


def url(controller):
    return f"http://127.0.0.1:{controller.api_port}"


class Pair:
    def __init__(self, etcd, controllers, network):
        self.etcd, self.controllers, self.network = etcd, controllers, network

    def settle(self):
        """The leader and the standby, once each has its role on every switch, and the leader knows the links."""

        def settled():
            roles = list(self.network.roles().values())
            if roles[0] in ({0: "master", 1: "slave"}, {0: "slave", 1: "master"}) and roles == roles[:1] * 3:
                leader, standby = self.controllers[:: 1 if roles[0][0] == "master" else -1]
                known = standby.call("GET", "/leader")[1]["leader"] == url(leader)
                return known and leader.get("/healthz").get("links") == 3 and (leader, standby)
            return None

        return wait_for(settled, "the roles")

    def wait_until_exact(self, leader, leftovers=False):
        """Until every session is active and delivered, and the switches hold nothing else. Gives the sessions."""

        def exact():
            sessions = leader.get("/v1/sessions?view=summary")["sessions"]
            deliveries = self.network.follow({session["group"]: (1, 3) for session in sessions}).values()
            return (
                all(session["state"] == "active" for session in sessions)
                and all((each.exits, each.faults) == ({(2, 3): 1, (3, 3): 1}, 0) for each in deliveries)
                and (leftovers or sum(each.entries for each in deliveries) == self.network.entries())
                and sessions
            )

        return wait_for(exact, "the sessions' rules and no others")


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    with contextlib.ExitStack() as cleanup:
        etcd = cleanup.enter_context(EtcdCluster(folder, flags=QUICK))
        settings = {"etcd": etcd.urls[0], "drain_s": 0.1}
        controllers = [
            cleanup.enter_context(ControllerProcess(folder / runtime, runtime, settings=settings))
            for runtime in ("ryu", "os-ken")
        ]
        network = cleanup.enter_context(Emulator(PORTS, CABLES))
        for index, controller in enumerate(controllers):
            controller.wait_until()
            network.dial(controller.port, controller=index)
        pair = Pair(etcd, controllers, network)
        assert pair.settle()[0].call("POST", "/v1/sessions", new_request())[0] == 201
        yield pair
        for controller in controllers:
            assert "Traceback" not in controller.log
            assert "OpenFlow error" not in controller.log
            assert not (folder / "ryu" / "state").exists()


def test_a_standby_says_what_it_is_and_the_command_line_follows(pair):
    leader, standby = pair.settle()
    assert standby.get("/healthz") == {"status": "ok", "store_error": None, "role": "standby"}
    assert ("forestcast_leader 0.0" in standby.get("/metrics"), standby.call("GET", "/v1/sessions")[0]) == (True, 307)
    wait_for(lambda: leader.get("/leader")["controllers"] == sorted(map(url, pair.controllers)), "both to be listed")
    for given in (url(standby), f"http://127.0.0.1:1,{url(standby)}"):
        client = Client(given, None)
        assert (client.call("POST", "sessions", body=new_request())["state"], client.url) == ("active", url(leader))


def test_a_leader_frozen_during_creates_loses_none_and_changes_nothing_when_it_thaws(pair):
    old, new = pair.settle()
    answered, cut_short = {}, []

    def create(request, controller):
        return Client(url(controller), None).call("POST", "sessions", body=request, headers=key_of(request))["id"]

    def key_of(request):
        return {"Idempotency-Key": request["group"]}

    def create_until_refused():
        """It follows no redirect, or the new leader would make rules for it."""
        for request in (new_request() for _ in range(1000)):
            with contextlib.closing(old.connect()) as connection:
                connection.request("POST", "/v1/sessions", json.dumps(request), key_of(request))
                if (response := connection.getresponse()).status != 201:
                    cut_short.append(request)
                    return response.status
                answered[json.dumps(request)] = json.load(response)["id"]
        return None

    with ThreadPoolExecutor() as pool:
        creators = [pool.submit(create_until_refused) for _ in range(4)]
        wait_for(lambda: len(answered) >= 8, "some creates", pause_s=0.001)
        old.process.send_signal(signal.SIGSTOP)
        try:
            new.wait_until("/leader")
            pair.wait_until_exact(new)
            pair.network.reboot(2)
            pair.wait_until_exact(new)
            changes = pair.network.changes()[0]
        finally:
            old.process.send_signal(signal.SIGCONT)
    assert {creator.result() for creator in creators} <= {307, 503}
    assert pair.settle() == (new, old)
    assert pair.network.changes()[0] == changes

    assert {text: create(json.loads(text), old) for text in answered} == answered
    for request in cut_short:
        assert create(request, old) == create(request, new)
    groups = [session["group"] for session in pair.wait_until_exact(new)]
    assert len(groups) == len(set(groups))


def test_without_etcd_repairs_go_on_and_changes_wait_and_then_a_stop_hands_over(pair):
    leader, standby = pair.settle()
    pair.etcd.kill()
    pair.network.set_up(CABLES[0].a, False)
    wait_for(lambda: leader.get("/healthz")["links"] == 2, "the link to be lost")
    pair.wait_until_exact(leader, leftovers=True)  # The rules of the stored trees stay.
    wait_for(lambda: leader.get("/healthz")["status"] == "degraded", "the news")
    status, problem = leader.call("POST", "/v1/sessions", request := new_request())
    assert (status, "cannot use etcd" in problem["detail"], leader.call("GET", "/leader")[0]) == (503, True, 200)

    pair.etcd.start()
    wait_for(lambda: leader.call("POST", "/v1/sessions", request)[0] == 201, "changes to be taken")
    sessions, changes = pair.wait_until_exact(leader), pair.network.changes()[0]
    assert leader.stop() == 0
    standby.wait_until("/leader")
    assert [session["id"] for session in pair.wait_until_exact(standby)] == [session["id"] for session in sessions]
    assert pair.network.changes()[0] == changes
