import contextlib
import socket

import pytest

from forestcast.lab.relay import Relay


@pytest.fixture
def api():
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(20)
        yield server


@pytest.fixture
def connect(api):
    with contextlib.closing(Relay(0)) as relay:
        relay.start(lambda: api.getsockname()[1])
        yield lambda: socket.create_connection(("127.0.0.1", relay.port), timeout=20)


def test_an_idle_client_holds_up_no_other_and_a_half_close_gets_its_answer(api, connect):
    with connect(), api.accept()[0], connect() as client:
        client.sendall(b"question")
        client.shutdown(socket.SHUT_WR)
        with api.accept()[0] as served, served.makefile("rb") as asked:
            served.sendall(asked.read().upper())

        with client.makefile("rb") as answer:
            assert answer.read() == b"QUESTION"


def test_a_client_is_hung_up_on_while_the_controller_is_down(api, connect):
    api.close()

    with connect() as client:
        assert client.recv(1) == b""
