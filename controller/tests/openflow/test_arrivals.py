"""Bytes bear the time at which they arrived, however late they are read."""

import time

import eventlet
import pytest
from eventlet.green import ssl

from forestcast.openflow.arrivals import Arrivals


def with_tls(connection, protocol):
    context = ssl.SSLContext(protocol)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("aNULL:@SECLEVEL=0")  # Needs no certificate.
    return context.wrap_socket(connection, server_side=protocol == ssl.PROTOCOL_TLS_SERVER)


@pytest.mark.parametrize("secure", [False, True])
def test_bytes_read_late_bear_the_time_of_their_arrival(secure):
    with eventlet.listen(("127.0.0.1", 0)) as listener:
        theirs, (ours, _) = eventlet.connect(listener.getsockname()), listener.accept()
    if secure:
        client = eventlet.spawn(with_tls, theirs, ssl.PROTOCOL_TLS_CLIENT)
        ours, theirs = with_tls(ours, ssl.PROTOCOL_TLS_SERVER), client.wait()
    with ours, theirs:
        arrivals = Arrivals(ours)
        # The kernel takes a moment to start stamping.
        for _ in range(50):
            sent_at = time.monotonic()
            theirs.sendall(b"probe")
            time.sleep(0.05)
            read_at = time.monotonic()
            data, arrived_at = arrivals.read()
            if arrived_at < read_at:
                break
        assert data == b"probe"
        assert sent_at <= arrived_at < read_at
        theirs.close()
        assert arrivals.read()[0] == b""
        arrivals.rest()
