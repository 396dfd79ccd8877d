"""Machines that answer ARP and neighbour solicitations, as Linux does."""

from ipaddress import ip_address

from forestcast.discovery.facts import Segment
from forestcast.discovery.neighbours import asked_address
from forestcast.discovery.wire import ARP, IPV6, OWN_MAC, icmpv6_frame, tagged, untag

MAC = bytes.fromhex("020000000001")


def claim(ip, vlan=None, to=b"\xff" * 6):
    """An ARP reply or neighbour advertisement for the address. Sent to the controller, it is an answer."""
    address = ip_address(ip).packed
    if len(address) == 4:
        body = ARP + bytes.fromhex("0001080006040002") + MAC + address + to + bytes(4)
    else:
        body = icmpv6_frame(ip_address("fe80::1").packed, bytes([136]) + bytes(7) + address, mld=False)[12:]
    return tagged(to + MAC + body, vlan)


class Stations:
    """`hear(place, frame)` takes what leaves the network, and answers go to `arrive(place, frame)`."""

    def __init__(self, arrive):
        self._arrive = arrive
        self.at = {}
        """The segments on which each address answers."""
        self.asked = []
        """Each segment and address that has been asked for."""

    def put(self, ip, *where):
        self.at[ip] = {one if isinstance(one, Segment) else Segment(one) for one in where}

    def hear(self, place, frame):
        vlan, frame = untag(frame)
        solicits = frame[12:14] == IPV6 and frame[20] == 58 and frame[54] == 135
        if address := frame[62:78] if solicits else asked_address(frame):
            ip = str(ip_address(address))
            self.asked.append((Segment(place, vlan), ip))
            if (place, vlan) in self.at.get(ip, ()):
                self._arrive(place, claim(ip, vlan, OWN_MAC))
