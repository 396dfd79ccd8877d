"""The real API server on loopback, in a thread with an event loop of its own, and a plain client for it."""

import http.client
import json
import queue
import socket
import threading
import time
from concurrent.futures import Future
from dataclasses import dataclass

import eventlet

from forestcast.api.config import ApiConfig
from forestcast.api.server import ApiServer

PATIENCE_S = 30


def wait_until(condition):
    """The condition's first true value."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.01)
    return value


@dataclass
class Answer:
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)


class Serving:
    def __init__(self, make_backend, **settings):
        self._work = queue.SimpleQueue()
        self._sockets = []
        self._thread = threading.Thread(target=self._loop, daemon=True)
        self._thread.start()
        self.backend = self.inside(make_backend)  # A store may be used only by the thread that opened it.
        self.server = ApiServer(ApiConfig(**{"port": 0} | settings), self.backend)

    def _loop(self):
        while True:
            while self._work.empty():
                eventlet.sleep(0.005)
            if (work := self._work.get()) is None:
                return
            function, outcome = work
            try:
                outcome.set_result(function())
            except Exception as error:
                outcome.set_exception(error)

    def inside(self, function):
        """Run `function` in the server's thread, as the controller would."""
        outcome = Future()
        self._work.put((function, outcome))
        return outcome.result(PATIENCE_S)

    def close(self):
        for connection in self._sockets:
            connection.close()
        self.inside(self.server.stop)
        self.inside(lambda: eventlet.sleep(0.01))
        self.inside(self.backend.close)
        self._work.put(None)
        self._thread.join()

    def connect(self, sending=b""):
        connection = socket.create_connection(("127.0.0.1", self.server.port), PATIENCE_S)
        self._sockets.append(connection)
        connection.sendall(sending)
        return connection

    def begin(self, method, path, body=None, headers=None):
        """Send a request as `curl -d` would, with no JSON content type, and do not wait for the answer."""
        client = http.client.HTTPConnection("127.0.0.1", self.server.port)
        client.sock = self.connect()
        client.request(method, path, json.dumps(body) if isinstance(body, dict) else body, headers or {})
        return client

    def ask(self, method, path, body=None, headers=None):
        return finish(self.begin(method, path, body, headers))

    def get(self, path):
        answer = self.ask("GET", path)
        assert answer.status == 200, answer.body
        return answer.json

    def create(self, request, **changes):
        answer = self.ask("POST", "/v1/sessions", request | changes)
        assert answer.status == 201, answer.body
        return answer.json

    def set_link(self, a, b, up):
        """Change a simulated link, and give the controller time to act on it."""
        self.inside(lambda: (self.backend.set_link(a, b, up), self.backend.run(1.5)))

    def events(self):
        """An open event stream, from which `next_event` reads."""
        response = self.begin("GET", "/v1/events").getresponse()
        assert response.readline() == b"retry: 1000\n"
        return response


def finish(client):
    response = client.getresponse()
    answer = Answer(response.status, response.headers, response.read())
    client.close()
    return answer


def next_event(stream):
    """The next event's name and data, or None at the end of the stream."""
    deadline = time.monotonic() + PATIENCE_S
    while line := stream.readline():
        assert time.monotonic() < deadline, "no event came"
        if line.startswith(b"event: "):
            return line[7:].strip().decode(), json.loads(stream.readline().removeprefix(b"data: "))
    return None
