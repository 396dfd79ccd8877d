"""ARP and IPv6 neighbour discovery: whose address a frame shows, and how to ask for one."""

from ipaddress import ip_address

from forestcast.discovery.wire import ARP, BROADCAST, ICMPV6, OWN_MAC, Datagram, ethernet, icmpv6_frame

_ETHERNET_AND_IPV4 = b"\x00\x01\x08\x00\x06\x04"
_REQUEST = b"\x00\x01"
_DUMMY = ip_address("192.0.0.8").packed
"""The address for a node that has none (RFC 7600). No host owns it, so no host's ARP cache is misled."""
_SOLICITATION, _ADVERTISEMENT = 135, 136
_SOLICITED_NODES = ip_address("ff02::1:ff00:0").packed[:13]


def who_has(address: bytes) -> bytes:
    """A frame that the owner of `address` answers."""
    if len(address) == 4:
        return ethernet(BROADCAST, ARP, _ETHERNET_AND_IPV4 + _REQUEST + OWN_MAC + _DUMMY + bytes(6) + address)
    message = bytes([_SOLICITATION]) + bytes(7) + address + b"\x01\x01" + OWN_MAC
    return icmpv6_frame(_SOLICITED_NODES + address[13:], message, mld=False)


def anonymous_who_has(address: bytes) -> bytes:
    """A request from 0.0.0.0 that Linux answers, and that differs from a client's address check in two ways.

    It goes to the all-hosts group, not to the broadcast address, and its hardware type is IEEE 802, not Ethernet.
    """
    header = b"\x00\x06" + _ETHERNET_AND_IPV4[2:]
    return ethernet(b"\x01\x00\x5e\x00\x00\x01", ARP, header + _REQUEST + OWN_MAC + bytes(10) + address)


def asked_address(frame: bytes) -> bytes | None:
    """The address that an ARP request asks for."""
    return frame[38:42] if frame[12:22] == ARP + _ETHERNET_AND_IPV4 + _REQUEST and len(frame) >= 42 else None


def probed_address(frame: bytes) -> bytes | None:
    """The address that a host is checking before it takes it (RFC 5227)."""
    return asked_address(frame) if frame[28:32] == bytes(4) else None


def sender_address(frame: bytes, datagram: Datagram | None) -> bytes | None:
    """The address that the sender of a frame claims, if it is one that can name a host."""
    if datagram:
        address, message = datagram.source, datagram.payload
        advertises = datagram.protocol == ICMPV6 and len(message) >= 24 and message[0] == _ADVERTISEMENT
        if advertises and len(address) == 16 and datagram.intact():
            address = message[8:24]
    elif frame[12:20] == ARP + _ETHERNET_AND_IPV4 and len(frame) >= 42:
        address = frame[28:32]
    else:
        return None
    return address if names_a_host(address) else None


def names_a_host(address: bytes) -> bool:
    """False for unspecified, loopback, multicast and reserved addresses, and for IPv6's link-local ones."""
    return 0 < address[0] < 224 and address[0] != 127 if len(address) == 4 else 0 < address[0] < 0xFE
