import forestcast
from forestcast.workers import framing


def test_networks_and_plans_arrive_whole_however_the_stream_is_cut():
    network = forestcast.load_network("teaching")
    request = {"source": "cam", "receivers": ["tv1", "tv2"], "servers": ["nfv1"], "delay_bound_ms": 200}
    plans = [forestcast.plan(network, {**request, "protection": level}) for level in ("none", "required")]
    sent = [network, *plans, None]
    stream, buffer, received = b"".join(map(framing.pack, sent)), bytearray(), []
    for start in range(0, len(stream), 7):
        buffer += stream[start : start + 7]
        received += framing.unpack(buffer)
    assert (received, buffer) == (sent, b"")
