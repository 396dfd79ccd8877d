"""Event streams, and clients that do not keep up with them."""

from api.serving import next_event, wait_until
from forestcast.api import events
from forestcast.control.messages import Notice


def publish(api, *messages):
    api.inside(lambda: [api.server.observe(Notice("topology", {"message": message})) for message in messages])


def test_every_client_gets_every_event_in_order_as_text(serve):
    api = serve()
    streams = [api.events(), api.events()]
    messages = ["first", "line\n\nevent: fake\ndata: {}", "último"]
    publish(api, *messages)
    for stream in streams:
        assert [next_event(stream) for _ in messages] == [("topology", {"message": text}) for text in messages]


def test_a_quiet_stream_is_kept_alive(serve):
    stream = serve(event_keepalive_s=0.01).events()
    assert [stream.readline() for _ in range(2)] == [b"\n", b": keep-alive\n"]


def test_streams_are_limited_and_a_closed_one_frees_its_place(serve):
    api = serve(max_event_streams=1, event_keepalive_s=0.01)
    assert api.ask("HEAD", "/v1/events").status == 200
    connection = api.connect(b"GET /v1/events HTTP/1.1\r\n\r\n")
    assert connection.recv(12) == b"HTTP/1.1 200"
    assert "FORESTCAST_API_MAX_EVENT_STREAMS" in api.ask("GET", "/v1/events").json["detail"]
    connection.close()
    wait_until(lambda: api.ask("HEAD", "/v1/events").status == 200)


def test_a_client_that_falls_behind_is_told_and_holds_up_no_other(serve, monkeypatch):
    monkeypatch.setattr(events, "MAX_BACKLOG_BYTES", 2**20)
    api = serve(client_timeout_s=600)
    stalled, keen = api.events(), api.events()
    message, count = "x" * 2**18, 80  # Far more than the kernel will buffer.
    for _ in range(count):
        publish(api, message)
        assert next_event(keen) == ("topology", {"message": message})

    kinds = [kind for kind, _ in iter(lambda: next_event(stalled), None)]
    assert kinds[-1] == "overflow"
    assert len(kinds) < count
