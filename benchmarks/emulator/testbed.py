"""The real `ryu-manager` on an emulated torus, with its sessions, and a judge of what the switches hold."""

import json
import os
import re
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.emulator.controller import ControllerProcess, wait_for
from benchmarks.emulator.network import Cable, Delivery, Place
from benchmarks.emulator.remote import Emulator
from benchmarks.emulator.torus import Torus, host_place

_FOLLOWED_AT_ONCE = 5
"""The emulator answers no probe while it follows streams."""
_LINK_LOST = re.compile(r"\((\d+):(\d+)-\d+:\d+\) is down")
_FAULT = re.compile(r".* ERROR .*|.*OpenFlow error.*|^Traceback.*", re.MULTILINE)


class Testbed:
    def __init__(self, torus: Torus, controller: ControllerProcess, network: Emulator, folder: Path) -> None:
        self.torus, self.controller, self.network, self.folder = torus, controller, network, folder
        self.sessions: dict[str, dict[str, Any]] = {}
        """The request of each session that should exist, by its id."""
        self.broken: set[Cable] = set()
        self._cuts: Counter[Place] = Counter()

    def discover(self) -> float:
        """Connect the switches. Returns the seconds until the controller has every link."""
        started = time.monotonic()
        self.network.dial(self.controller.port)
        self.wait_for_links()
        return time.monotonic() - started

    def wait_for_links(self, missing: int = 0) -> None:
        wanted = {"switches": len(self.torus.dpids), "links": len(self.torus.cables) - missing}
        wait_for(lambda: wanted.items() <= self.controller.get("/healthz").items(), "every link", 120, 0.05)

    def create(self, request: dict[str, Any]) -> str:
        status, session = self.controller.call("POST", "/v1/sessions", request)
        if status != 201:
            raise RuntimeError(f"a create gave {status}: {session}")
        self.sessions[session["id"]] = request
        return session["id"]

    def delete(self, session_id: str) -> None:
        status, problem = self.controller.call("DELETE", f"/v1/sessions/{session_id}")
        if status != 204:
            raise RuntimeError(f"a delete gave {status}: {problem}")
        del self.sessions[session_id]

    def cut(self, cable: Cable, silently: bool) -> float:
        """Returns when."""
        self.broken.add(cable)
        self._cuts[min(cable.a, cable.b)] += 1
        return self.network.set_cut(cable.a, True) if silently else self.network.set_up(cable.a, False)

    def mend(self) -> None:
        while self.broken:
            self.network.set_up(self.broken.pop().a, True)

    def kill(self) -> None:
        """The next process may rightly lose again the links that are still cut."""
        self._cuts.update(min(cable.a, cable.b) for cable in self.broken)
        self.controller.stop(signal.SIGKILL)

    def start(self) -> None:
        self.controller.start()
        self.controller.wait_until()

    def restart(self) -> None:
        self.kill()
        self.start()

    def all_active(self) -> bool:
        if self.controller.get("/v1/sessions?view=summary&state=degraded&limit=1")["sessions"]:
            return False
        listed = self.controller.get("/v1/sessions?view=summary")["sessions"]
        return {session["id"]: session["state"] for session in listed} == dict.fromkeys(self.sessions, "active")

    def wait_until_quiet(self, quiet_s: float) -> float:
        """Wait until no rule has been added or changed for this long. Returns when the last was."""
        wait_for(lambda: time.monotonic() - self.network.changes()[1] > quiet_s, "the rules to rest", 300, 0.1)
        return self.network.changes()[1]

    def follow(self, session_ids: Iterable[str]) -> dict[str, Delivery]:
        ids, deliveries = list(session_ids), {}
        for dpid in self.torus.dpids:
            self.network.index(dpid)
        for start in range(0, len(ids), _FOLLOWED_AT_ONCE):
            batch = {each: self.sessions[each] for each in ids[start : start + _FOLLOWED_AT_ONCE]}
            followed = self.network.follow({r["group"]: host_place(r["source"]) for r in batch.values()})
            deliveries |= {each: followed[request["group"]] for each, request in batch.items()}
        return deliveries

    def misdelivered(self, deliveries: dict[str, Delivery]) -> list[str]:
        """The sessions whose packets do not reach just their receivers, once each, and through a server."""
        return [
            session_id
            for session_id, delivery in deliveries.items()
            if delivery.faults or delivery.exits != Counter(map(host_place, self.sessions[session_id]["receivers"]))
        ]

    def holds_exactly(self) -> bool:
        """Whether every session is delivered, and the switches hold no entry that none uses."""
        deliveries = self.follow(self.sessions)
        used = sum(delivery.entries for delivery in deliveries.values())
        return not self.misdelivered(deliveries) and used == self.entries()

    def entries(self) -> int:
        return sum(map(self.network.entries, self.torus.dpids))

    def false_losses(self) -> list[Place]:
        """The lower end of a link, for each time that the controller has lost it beyond the times that it was cut."""
        lost = Counter((int(dpid), int(port)) for dpid, port in _LINK_LOST.findall(self.controller.log))
        return list((lost - self._cuts).elements())

    def faults(self) -> list[str]:
        return _FAULT.findall(self.controller.log)

    def memory_mb(self) -> tuple[float, float]:
        """The controller's, and its workers'. Pages that processes share are divided among them (PSS)."""
        own, *workers = (
            int(re.findall(r"Pss: +(\d+)", text)[0]) * 1024 / 1e6 for text in self._read_each("smaps_rollup")
        )
        return own, sum(workers)

    def cpu_s(self) -> float:
        """Used so far by the controller and its workers."""
        ticks = (int(n) for text in self._read_each("stat") for n in text.rpartition(")")[2].split()[11:13])
        return sum(ticks) / os.sysconf("SC_CLK_TCK")

    def _read_each(self, name: str) -> list[str]:
        return [
            Path(f"/proc/{pid}/{name}").read_text() for pid in (self.controller.process.pid, *self.controller.workers())
        ]


@contextmanager
def open_testbed(torus: Torus, log: Path) -> Iterator[Testbed]:
    """The controller is healthy, and the switches have yet to connect. Its log is left at `log`."""
    log.parent.mkdir(parents=True, exist_ok=True)
    # Beside the log, because /tmp may be in memory, where the store's writes would cost nothing.
    with tempfile.TemporaryDirectory(dir=log.parent) as name:
        folder = Path(name).absolute()
        (folder / "network.json").write_text(json.dumps(torus.description()))
        controller = ControllerProcess(folder, settings={"network": folder / "network.json"})
        try:
            with controller, Emulator(torus.ports(), torus.cables, torus.server_places()) as network:
                controller.wait_until()
                yield Testbed(torus, controller, network, folder)
        finally:
            log.write_text(controller.log)
