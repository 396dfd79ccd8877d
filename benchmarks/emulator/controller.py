"""The real controller as a child process, on free loopback ports, with a plain client for its API."""

import http.client
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

T = TypeVar("T")

PROGRAMS = {"ryu": ["ryu-manager"], "os-ken": ["forestcast", "serve"]}
WARM_UP_S = 180
"""Long enough to compile the planner's kernels on a cold cache."""


def wait_for(condition: Callable[[], T], what: str, timeout_s: float = 30, pause_s: float = 0.02) -> T:
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s:g} s for {what}")
        time.sleep(pause_s)
    return result


def free_ports(count: int) -> list[int]:
    holders = [socket.create_server(("127.0.0.1", 0)) for _ in range(count)]
    ports = [holder.getsockname()[1] for holder in holders]
    for holder in holders:
        holder.close()
    return ports


class ControllerProcess:
    """`apps` are run in place of `forestcast.app` under Ryu, and beside it under os-ken."""

    def __init__(
        self,
        folder: Path,
        runtime: str = "ryu",
        *,
        apps: Sequence[str] | None = None,
        flags: Sequence[str] = (),
        settings: Mapping[str, object] | None = None,
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.port, self.api_port = free_ports(2)
        self._log = folder / "controller.log"
        program, *words = PROGRAMS[runtime]
        self.command = [
            *(str(Path(sys.executable).with_name(program)), *words),
            *(
                "--ofp-listen-host=127.0.0.1",
                f"--ofp-tcp-listen-port={self.port}",
            ),
            *("--wsapi-host=127.0.0.1", f"--wsapi-port={self.api_port}"),
            *flags,
            *(apps or (["forestcast.app"] if runtime == "ryu" else [])),
        ]
        self.environment = {name: text for name, text in os.environ.items() if not name.startswith("FORESTCAST_")}
        for name, value in {"state_dir": folder / "state", **(settings or {})}.items():
            self.environment[f"FORESTCAST_{name.upper()}"] = str(value)
        self._connection: http.client.HTTPConnection | None = None

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop(signal.SIGKILL)

    def start(self) -> None:
        with self._log.open("a") as log:
            self.process = subprocess.Popen(self.command, env=self.environment, stdout=log, stderr=log)

    def stop(self, number: int = signal.SIGTERM) -> int:
        self._hang_up()
        self.process.send_signal(number)
        return self.process.wait(30)

    @property
    def log(self) -> str:
        return self._log.read_text()

    def workers(self) -> list[int]:
        pid = self.process.pid
        return [int(child) for child in Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]

    def wait_until(self, path: str = "/healthz") -> None:
        """Wait until the API answers 200 there."""

        def answers() -> bool:
            if self.process.poll() is not None:
                raise RuntimeError(f"the controller exited with status {self.process.returncode}:\n{self.log}")
            try:
                return self.call("GET", path)[0] == 200
            except ConnectionError:
                return False

        wait_for(answers, f"200 from {path}", WARM_UP_S, 0.05)

    def call(self, method: str, path: str, body: object = None) -> tuple[int, Any]:
        """The status and the decoded body, over a connection that is kept while the server allows."""
        kept = self._connection is not None
        self._connection = self._connection or self.connect()
        try:
            return request(self._connection, method, path, body)
        except ConnectionError:
            self._hang_up()
            if not kept:
                raise
        return self.call(method, path, body)

    def get(self, path: str) -> Any:
        status, body = self.call("GET", path)
        if status != 200:
            raise RuntimeError(f"GET {path} gave {status}: {body}")
        return body

    def connect(self) -> http.client.HTTPConnection:
        return http.client.HTTPConnection("127.0.0.1", self.api_port, timeout=600)

    def _hang_up(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None


def request(connection: http.client.HTTPConnection, method: str, path: str, body: object = None) -> tuple[int, Any]:
    payload = None if body is None else json.dumps(body).encode()
    connection.request(method, path, payload, {"Content-Type": "application/json"})
    response = connection.getresponse()
    data = response.read()
    return response.status, json.loads(data) if "json" in response.getheader("Content-Type", "") else data.decode()
