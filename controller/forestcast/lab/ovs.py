"""An Open vSwitch of the lab's own, which shares no database, socket or datapath with the machine's."""

import os
import subprocess
from pathlib import Path

from forestcast.lab.system import favour, run, succeeds, wait_for


class OpenVSwitch:
    """Runs the two daemons, and points this process's `ovs-*` commands at them."""

    def __init__(self, folder: Path, logs: Path) -> None:
        os.environ.update(OVS_RUNDIR=str(folder), OVS_DBDIR=str(folder), OVS_SYSCONFDIR=str(folder))
        os.environ["OVS_LOGDIR"] = str(logs)
        self._logs = logs
        self._daemons: list[subprocess.Popen[bytes]] = []
        database, socket = folder / "conf.db", folder / "db.sock"
        run("ovsdb-tool", "create", database)
        self._start("ovsdb-server", str(database), f"--remote=punix:{socket}")
        wait_for(lambda: succeeds("ovs-vsctl", "--no-wait", "init"), "ovsdb-server to start", every_s=0.01)
        self._start("ovs-vswitchd", f"unix:{socket}", "--pidfile")
        favour(self._daemons[-1].pid)
        self.datapath = "kernel" if _kernel_has_datapath() else "user"
        """As Mininet's `OVSSwitch` names it."""

    def _start(self, *command: str) -> None:
        with open(self._logs / f"{command[0]}.log", "wb") as log:
            daemon = subprocess.Popen(
                [*command, "-vsyslog:off"], stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        self._daemons.append(daemon)

    def stop(self) -> None:
        for daemon in self._daemons:
            daemon.kill()
            daemon.wait()


def _kernel_has_datapath() -> bool:
    return succeeds("ovs-dpctl", "add-dp", "trial") and succeeds("ovs-dpctl", "del-dp", "trial")
