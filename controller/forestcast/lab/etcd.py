"""Real etcd processes on loopback, for trying a standby."""

import contextlib
import os
import shutil
import signal
import socket
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Self

from forestcast.lab.system import LabError, wait_for


class EtcdMember:
    """It keeps its data and its ports from one start to the next."""

    def __init__(self, folder: Path, name: str, port: int, peer_port: int, scheme: str) -> None:
        self.name, self.port = name, port
        self.url, self.peer_url = f"{scheme}://127.0.0.1:{port}", f"http://127.0.0.1:{peer_port}"
        self.data, self.log = folder / f"etcd-{name}", folder / f"etcd-{name}.log"
        self.flags: list[str] = []
        self.process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        command = ["etcd", f"--name={self.name}", f"--data-dir={self.data}", "--logger=zap", *self.flags]
        command += [f"--{kind}-client-urls={self.url}" for kind in ("listen", "advertise")]
        command += [f"--{kind}-peer-urls={self.peer_url}" for kind in ("listen", "initial-advertise")]
        # etcd refuses a variable that says what a flag does, and on ARM wants to be told that it may run.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("ETCD_")}
        environment |= {"ETCD_UNSUPPORTED_ARCH": "arm64"} if os.uname().machine == "aarch64" else {}
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log, start_new_session=True
            )

    def wait_until_serving(self) -> None:
        def serving() -> bool:
            said = self.log.read_text(errors="replace")
            if self.process is None or self.process.poll() is not None:
                raise LabError(f"etcd has ended. Its last words:\n{said[-1000:]}")
            return "serving client traffic" in said

        wait_for(serving, "etcd to start", 60, every_s=0.02)

    def send(self, number: signal.Signals) -> None:
        if self.process:
            self.process.send_signal(number)

    def kill(self) -> None:
        if self.process:
            self.process.kill()
            self.process.wait()


class EtcdCluster:
    """`with EtcdCluster(folder) as etcd:` returns once every member serves. `flags` are for each member."""

    def __init__(self, folder: Path, size: int = 1, flags: Sequence[str] = (), scheme: str = "http") -> None:
        if not shutil.which("etcd"):
            raise LabError("a standby needs etcd: apt-get install etcd-server")
        with contextlib.ExitStack() as held:
            ports = [
                held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(2 * size)
            ]
        self.members = [EtcdMember(folder, str(n + 1), ports[n], ports[size + n], scheme) for n in range(size)]
        peers = ",".join(f"{member.name}={member.peer_url}" for member in self.members)
        for member in self.members:
            member.flags = [f"--initial-cluster={peers}", *flags]

    @property
    def urls(self) -> tuple[str, ...]:
        return tuple(member.url for member in self.members)

    def start(self) -> None:
        for member in self.members:
            member.start()
        for member in self.members:
            member.wait_until_serving()

    def kill(self) -> None:
        for member in self.members:
            member.kill()

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill()
