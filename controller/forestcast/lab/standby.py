"""A lab with etcd and two controllers, for trying a takeover."""

import signal
import time
from dataclasses import replace
from pathlib import Path

from forestcast.lab.client import Refused
from forestcast.lab.controller import OPENFLOW_PORT, ControllerProcess
from forestcast.lab.emulation import Lab
from forestcast.lab.etcd import EtcdCluster
from forestcast.lab.switches import LabSwitch
from forestcast.lab.system import wait_for

SIGNALS = {"stop": signal.SIGTERM, "kill": signal.SIGKILL, "freeze": signal.SIGSTOP}


class StandbyLab(Lab):
    """Every switch dials both `controllers`. `controller` and `api` are the leader's, as of the last takeover."""

    openflow_ports = OPENFLOW_PORT, OPENFLOW_PORT + 1

    def _start_controllers(self, network_file: Path) -> None:
        self.etcd = self._cleanup.enter_context(EtcdCluster(self.folder))
        settings, self.controllers = {**self._options.settings, "etcd": self.etcd.urls[0]}, []
        for index, port in enumerate(self.openflow_ports):
            flags = *self._options.flags, f"--ofp-tcp-listen-port={port}"
            options = replace(self._options, settings=settings, flags=flags, api_port=self._options.api_port + index)
            log = self.logs / f"controller-{index + 1}.log"
            self.controllers.append(controller := ControllerProcess(options, self.folder / "state", log, network_file))
            self._cleanup.callback(controller.end)
            controller.start()
        for controller in self.controllers:
            controller.wait_until_listening()
        self.controller = wait_for(lambda: next(filter(_leads, self.controllers), None), "an election", every_s=0.05)

    @property
    def standby(self) -> ControllerProcess:
        return next(other for other in self.controllers if other is not self.controller)

    def wait_until_ready(self, timeout_s: float = 60) -> None:
        super().wait_until_ready(timeout_s)
        self.standby.wait_until_healthy()

        def has_both(switch: LabSwitch) -> bool:
            switch.wake()
            return not switch.running or all(map(switch.is_connected_to, self.openflow_ports))

        wait_for(lambda: all(map(has_both, self.net.switches)), "the switches to reach both", timeout_s, every_s=0.1)

    def take_over(self, how: str) -> float:
        """Put the leader out of action in one of the ways in `SIGNALS`. Returns the seconds until the other leads."""
        old, new, started = self.controller, self.standby, time.monotonic()
        old.send(SIGNALS[how])
        wait_for(lambda: _leads(new), "the standby to lead", 30, every_s=0.01)
        self.controller = new
        return time.monotonic() - started

    def bring_back(self, how: str) -> None:
        """Undo what `take_over` did to the old leader, which becomes the standby."""
        if how == "freeze":
            self.standby.send(signal.SIGCONT)
        else:
            wait_for(lambda: not self.standby.running, "the old leader to end")
            self.standby.start()
        self.standby.wait_until_listening()
        wait_for(lambda: not _leads(self.standby), "the old leader to stand by", every_s=0.05)
        self.wait_until_ready()


def _leads(controller: ControllerProcess) -> bool:
    try:
        controller.api.call("GET", "/leader")
    except (Refused, OSError):
        return False
    return True
