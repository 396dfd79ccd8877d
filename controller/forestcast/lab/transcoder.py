"""A server that ends each stream, and sends its content again from its own address, as a transcoder does.

It reads from packet sockets, because it cannot know which groups to join. Those bound to one protocol see only what
the server's nftables rules let through.
"""

import contextlib
import select
import socket
import sys

from forestcast.lab import packets


def transcode(inlet: str, outlet: str) -> None:
    senders = {}
    for protocol, family in ((packets.ETH_P_IP, socket.AF_INET), (packets.ETH_P_IPV6, socket.AF_INET6)):
        reader = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
        packets.enlarge_buffer(reader)
        reader.bind((inlet, protocol))
        with contextlib.suppress(OSError):  # A kernel without IPv6.
            senders[reader] = packets.sending_socket(family, outlet)
    print("ready", flush=True)
    while True:
        for reader in select.select(list(senders), [], [])[0]:
            with contextlib.suppress(OSError):  # A port is down.
                if datagram := packets.read_datagram(reader.recv(65535)):
                    packets.set_header(senders[reader], datagram.tos, datagram.ttl)
                    senders[reader].sendto(datagram.payload, (datagram.group, datagram.port))


if __name__ == "__main__":
    transcode(*sys.argv[1:])
