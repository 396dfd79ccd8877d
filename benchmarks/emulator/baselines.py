"""Plain Ryu on a copy of the torus, to measure Forestcast against."""

import itertools
import socket
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.emulator.controller import ControllerProcess, wait_for
from benchmarks.emulator.remote import Emulator
from benchmarks.emulator.switch import BARRIER, FLOW_MOD, GROUP_MOD, branches, fields, group_of, read_flow
from benchmarks.emulator.torus import LINK_PORTS, Torus

_ADD = 0
_APPS = [str(Path(__file__).with_name("bare_app.py"))]


class Baseline:
    def __init__(self, torus: Torus, controller: ControllerProcess, network: Emulator) -> None:
        self._torus, self._controller, self._network = torus, controller, network
        self._group_ids = itertools.count(1)

    def wait_until(self, **facts: int) -> None:
        wait_for(lambda: facts.items() <= self._controller.get("/state").items(), f"Ryu to have {facts}", 120, 0.2)

    def install_s(self, recorded: dict[int, list[bytes]], addresses: Collection[str]) -> float:
        """How long a bare application takes over the rules that Forestcast was recorded to add for these streams."""
        translated = {dpid: self._translate(messages, addresses) for dpid, messages in recorded.items()}
        batches = {dpid: batch for dpid, batch in translated.items() if batch}
        before = self._network.entries()
        _, seconds = self._controller.call("POST", "/rules", batches)
        if self._network.entries() <= before:
            raise RuntimeError(f"the bare application installed nothing: {seconds}")
        return seconds

    def cut(self) -> None:
        self.wait_until(links=len(self._torus.cables))
        self._cut_at = self._network.set_cut(self._torus.cables[0].a, True)

    def noticed_s(self) -> float:
        """How long after `cut` the link was reported lost."""
        return wait_for(lambda: self._controller.get("/state")["lost_at"], "Ryu to notice", 3600, 0.2) - self._cut_at

    def _translate(self, messages: list[bytes], addresses: Collection[str]) -> list[dict[str, Any]]:
        """Groups get fresh ids, since nothing is ever removed here. A barrier that follows no change is left out."""
        flows = {}
        for data in messages:
            if data[1] == FLOW_MOD and group_of(flow := read_flow(data)) is not None:
                match = fields(flow.match)
                if (address := socket.inet_ntoa(match[12])) in addresses:
                    where = {"in_port": int.from_bytes(match[0]), "vlan": int.from_bytes(match[6])}
                    flows[data] = group_of(flow), {"address": address, **where}
        ids = {group_id: next(self._group_ids) for group_id, _ in flows.values()}
        batch: list[dict[str, Any]] = []
        for data in messages:
            if data in flows:
                batch.append({"group_id": ids[flows[data][0]], **flows[data][1]})
            elif data[1] == GROUP_MOD and data[9] == _ADD and (group_id := ids.get(int.from_bytes(data[12:16]))):
                batch.append({"group_id": group_id, "branches": list(branches(data[8:]))})
            elif data[1] == BARRIER and batch and batch[-1]:
                batch.append({})
        return batch


def table_read_s(network: Emulator, switches: int) -> float:
    """How long a bare application takes to read the flows and groups of these very switches."""
    with tempfile.TemporaryDirectory() as folder, ControllerProcess(Path(folder), apps=_APPS) as controller:
        controller.wait_until("/state")
        network.dial(controller.port, controller=1)
        wait_for(lambda: controller.get("/state")["switches"] == switches, "the switches to connect", 120, 0.2)
        read = controller.get("/tables")
        network.stop_dialling(1)
    if read["entries"] < network.entries() / 2:
        raise RuntimeError(f"the bare application read too little: {read}")
    return read["seconds"]


@contextmanager
def open_baseline(torus: Torus, *flags: str) -> Iterator[Baseline]:
    """Its switches have no ports but their four links, since Ryu's discovery slows with every port."""
    with (
        tempfile.TemporaryDirectory() as folder,
        ControllerProcess(Path(folder), apps=_APPS, flags=flags) as controller,
        Emulator(dict.fromkeys(torus.dpids, LINK_PORTS), torus.cables) as network,
    ):
        controller.wait_until("/state")
        network.dial(controller.port)
        baseline = Baseline(torus, controller, network)
        baseline.wait_until(switches=len(torus.dpids))
        yield baseline
