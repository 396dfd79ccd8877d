"""The ground that a lab stands on. Any Mininet network can be built there, and given traffic."""

import abc
import contextlib
import resource
import tempfile
from pathlib import Path
from typing import Any, Self

from mininet.net import Mininet
from mininet.node import Host

from forestcast.lab.isolation import SCRATCH, fresh_network
from forestcast.lab.ovs import keep_sockets_in
from forestcast.lab.system import require_tools
from forestcast.lab.traffic import PORT, Capture, Listener, Stream


class Ground(abc.ABC):
    """A context with an empty network and a scratch folder. One can be open at a time.

    Entering the first one calls `isolate`. Logs go to `logs`, or else vanish with the lab.
    """

    def __init__(self, logs: Path | None = None) -> None:
        self._kept_logs = logs
        self._cleanup = contextlib.ExitStack()
        self._streams: list[Stream] = []
        self._readers: list[Listener | Capture] = []

    def __enter__(self) -> Self:
        try:
            self._build()
        except BaseException:
            self._cleanup.close()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.stop_traffic()
        self._cleanup.close()

    @abc.abstractmethod
    def host(self, name: str) -> Host: ...

    def stream(self, source: str, group: str, **options: Any) -> Stream:
        """Start to send. The options are those of `Stream`."""
        self._streams.append(stream := Stream(self.host(source), group, **options))
        return stream

    def listen(self, host: str, group: str, *, port: int = PORT, source: str | None = None) -> Listener:
        """Join `group` with a kernel socket, for any source or for the address `source`."""
        self._readers.append(listener := Listener(self.host(host), group, port=port, source=source))
        return listener

    def capture(self, name: str) -> Capture:
        """Record a host's port."""
        self._readers.append(capture := Capture(self.host(name).defaultIntf()))
        return capture

    def stop_traffic(self) -> None:
        """End every stream, listener and capture."""
        while self._streams:
            self._streams.pop().stop()
        while self._readers:
            self._readers.pop().close()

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
