"""The ground that a lab stands on. Any Mininet network can be built there."""

import contextlib
import resource
import tempfile
from pathlib import Path
from typing import Self

from mininet.net import Mininet

from forestcast.lab.isolation import SCRATCH, fresh_network
from forestcast.lab.ovs import keep_sockets_in
from forestcast.lab.system import require_tools


class Ground:
    """A context with an empty network and a scratch folder. One can be open at a time.

    Entering the first one calls `isolate`. Logs go to `logs`, or else vanish with the lab.
    """

    def __init__(self, logs: Path | None = None) -> None:
        self._kept_logs = logs
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        try:
            self._build()
        except BaseException:
            self._cleanup.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def _build(self) -> None:
        require_tools()
        fresh_network()
        most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (min(most_files, 16384), most_files))
        Mininet.inited = True  # Its own start-up would raise kernel limits for the whole machine, and for good.
        self.folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="lab-", dir=SCRATCH)))
        self.logs = self._kept_logs or self.folder
        self.logs.mkdir(parents=True, exist_ok=True)
        keep_sockets_in(self.folder)
