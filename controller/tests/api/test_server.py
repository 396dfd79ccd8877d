"""Listening, TLS, and clients that are slow or broken."""

import contextlib
import gc
import http.client
import ssl
import subprocess

import flask
import pytest

from api.serving import PATIENCE_S, finish, wait_until
from api.studio import REQUEST
from forestcast.api.config import ApiConfig
from forestcast.errors import InvalidInput, Unavailable

HALF_A_BODY = b"POST /v1/plans HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n{"
STALLS = [b"", b"GET /heal", b"GET /healthz HTTP/1.1\r\nHost: loc", HALF_A_BODY]


def read_to_end(connection):
    data = b""
    with contextlib.suppress(ConnectionError):
        while block := connection.recv(65536):
            data += block
    return data


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    cert, key = (str(tmp_path_factory.mktemp("tls") / name) for name in ("cert.pem", "key.pem"))
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 1 -subj /CN=test"
    options = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run([*command.split(), *options], check=True, capture_output=True)
    return {"tls_cert": cert, "tls_key": key}


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "noc.example"])
@pytest.mark.parametrize("token", [None, ""])
def test_it_will_not_listen_beyond_loopback_without_a_token(serve, host, token):
    with pytest.raises(InvalidInput, match="FORESTCAST_API_TOKEN"):
        serve(host=host, token=token)


@pytest.mark.parametrize(
    "settings",
    [{"port": 70000}, {"max_receivers": 0}, {"client_timeout_s": float("nan")}, {"token": "a b"}, {"tls_key": "k"}],
)
def test_a_setting_that_cannot_work_is_named(settings):
    with pytest.raises(InvalidInput, match=f"FORESTCAST_API_{next(iter(settings)).upper()}"):
        ApiConfig(**settings)


def test_a_port_has_one_server_and_is_free_after_stop(serve):
    first = serve()
    with pytest.raises(Unavailable, match=f"port {first.server.port}.*in use"):
        serve(port=first.server.port)

    stream = first.begin("GET", "/v1/events")
    assert stream.sock.recv(15) == b"HTTP/1.1 200 OK"
    first.inside(first.server.stop)
    read_to_end(stream.sock)
    assert serve(port=first.server.port).ask("GET", "/healthz").status == 200


def test_tls_serves_while_other_handshakes_stall_or_fail(serve, certificate):
    api = serve(**certificate)
    api.connect(b"\x16\x03\x01")
    assert b"200" not in read_to_end(api.connect(b"GET /healthz HTTP/1.1\r\n\r\n"))

    trust = ssl.create_default_context(cafile=certificate["tls_cert"])
    client = http.client.HTTPSConnection("127.0.0.1", api.server.port, timeout=PATIENCE_S, context=trust)
    client.request("GET", "/healthz")
    assert finish(client).json["status"] == "ok"
    assert api.server.url.startswith("https://")


def test_a_tls_client_that_stalls_is_dropped(serve, certificate):
    api = serve(client_timeout_s=0.2, **certificate)
    assert read_to_end(api.connect(b"\x16\x03\x01")) == b""


def test_unusable_tls_files_are_named(serve, certificate, tmp_path):
    with pytest.raises(InvalidInput, match=r"missing\.pem.*No such file"):
        serve(tls_cert=str(tmp_path / "missing.pem"))
    with pytest.raises(InvalidInput, match="not a matching pair"):
        serve(tls_cert=certificate["tls_key"], tls_key=certificate["tls_cert"])

    locked = str(tmp_path / "locked.pem")
    encrypt = ["openssl", "pkey", "-in", certificate["tls_key"], "-aes128", "-passout", "pass:word", "-out", locked]
    subprocess.run(encrypt, check=True)
    with pytest.raises(InvalidInput, match="passphrase"):
        serve(tls_cert=certificate["tls_cert"], tls_key=locked)


def test_slow_clients_give_up_their_places_to_others(serve):
    api = serve(max_connections=6, client_timeout_s=600, event_keepalive_s=0.01)
    api.backend.holding = True
    planning = api.begin("POST", "/v1/plans", REQUEST)
    wait_until(lambda: api.backend.requests)
    stream = api.events()

    stalled = [api.connect(stall) for stall in STALLS * 5]
    assert api.ask("GET", "/v1/topology").status == 200
    assert read_to_end(stalled[0]) == b""

    # Those that were owed an answer kept their places, though they are the oldest.
    api.backend.holding = False
    assert finish(planning).status == 200
    assert all(stream.readline() for _ in range(20))


def test_a_stalled_request_is_dropped_and_not_carried_out(serve):
    api = serve(client_timeout_s=0.2)
    for connection in [api.connect(stall) for stall in [*STALLS, b"DELETE /v1/sessions/1 HTTP/1.1\r\n"]]:
        assert b"200" not in read_to_end(connection)
    assert api.ask("GET", "/healthz").status == 200
    assert api.backend.deleted == []


def test_a_trickle_does_not_extend_the_deadline(serve):
    connection = serve(client_timeout_s=0.2).connect(b"GET /healthz HTTP/1.1\r\nX-Slow: ")
    with pytest.raises(ConnectionError):
        wait_until(lambda: connection.sendall(b"a"))


def test_the_deadline_spares_a_plan_that_takes_long(serve):
    api = serve(client_timeout_s=0.5)
    api.backend.holding = True
    planning = api.begin("POST", "/v1/plans", REQUEST)
    read_to_end(api.connect())
    api.backend.holding = False
    assert finish(planning).status == 200


def test_one_connection_serves_many_requests_even_after_a_refusal(serve):
    client = serve(max_body_bytes=100).begin("POST", "/v1/plans", b" " * 5000)
    statuses = []
    for _ in range(3):
        response = client.getresponse()
        response.read()
        statuses.append(response.status)
        client.request("GET", "/healthz")
    assert statuses == [413, 200, 200]


@pytest.mark.parametrize(
    "garbage",
    [
        b"\x00\xff\x16 what\r\n\r\n",
        b"GET /healthz HTTP/1.1\r\nContent-Length: -1\r\n\r\n",
        b"GET /healthz HTTP/1.1\r\nX: " + b"a" * 9000 + b"\r\n\r\n",
        b"POST /v1/plans HTTP/1.1\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
        b"POST /v1/plans HTTP/1.1\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n" + b"z" * 8192,
        b"POST /v1/plans HTTP/1.1\r\nConnection: close\r\nTransfer-Encoding: gzip\r\n\r\n",
    ],
    ids=["request line", "length", "long header", "chunk", "endless chunk line", "encoding"],
)
def test_malformed_http_is_refused_and_harms_nothing(serve, garbage):
    api = serve()
    assert b"400" in read_to_end(api.connect(garbage))
    assert api.ask("GET", "/healthz").status == 200


def test_an_answer_is_freed_without_the_cycle_collector(serve):
    def answers():
        return sum(type(thing) is flask.Response for thing in gc.get_objects())

    api = serve()
    gc.collect()
    gc.disable()
    before = answers()
    try:
        for _ in range(20):
            api.get("/healthz")
        wait_until(lambda: answers() <= before)
    finally:
        gc.enable()
