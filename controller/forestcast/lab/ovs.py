"""An Open vSwitch of the lab's own, which shares no database, socket or datapath with the machine's."""

import functools
import os
import subprocess
from pathlib import Path

from forestcast.lab.system import favour, run, succeeds, wait_for


def keep_sockets_in(folder: Path) -> None:
    """Point every Open vSwitch program that this process starts at `folder`, away from the machine's own."""
    os.environ.update({f"OVS_{kind}DIR": str(folder) for kind in ("RUN", "DB", "SYSCONF", "LOG")})


@functools.cache
def kernel_has_datapath() -> bool:
    return succeeds("ovs-dpctl", "add-dp", "trial") and succeeds("ovs-dpctl", "del-dp", "trial")


class OpenVSwitch:
    """The two daemons, started with an empty database in this thread's network.

    The one with the default name is the one that a plain `ovs-vsctl` finds.
    """

    def __init__(self, folder: Path, logs: Path, name: str = "db") -> None:
        self._log = logs / f"ovs-{name}.log"
        self._daemons: list[subprocess.Popen[bytes]] = []
        database, self._socket = folder / f"{name}.db", folder / f"{name}.sock"
        for stale in (database, self._socket):
            stale.unlink(missing_ok=True)
        run("ovsdb-tool", "create", database)
        self._start("ovsdb-server", str(database), f"--remote=punix:{self._socket}")
        threads = [f"other_config:n-{kind}-threads=1" for kind in ("handler", "revalidator")]
        first = ("ovs-vsctl", f"--db=unix:{self._socket}", "--no-wait", "init", "--", "set", "open", ".", *threads)
        wait_for(lambda: self._socket.exists() and succeeds(*first), "ovsdb-server to start", every_s=0.005)
        self._start("ovs-vswitchd", f"unix:{self._socket}")
        favour(self._daemons[-1].pid)

    def vsctl(self, *words: object) -> str:
        return run("ovs-vsctl", f"--db=unix:{self._socket}", "--timeout=60", *words)

    def stop(self) -> None:
        for daemon in self._daemons:
            daemon.kill()
        while self._daemons:
            self._daemons.pop().wait()

    def _start(self, *command: str) -> None:
        with open(self._log, "ab") as log:
            daemon = subprocess.Popen(
                [*command, "-vsyslog:off"], stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )
        self._daemons.append(daemon)
