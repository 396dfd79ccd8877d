"""Hosts' frames, built and read by os-ken's packet library so that discovery is checked against other code."""

from os_ken.lib.packet import arp, ethernet, icmpv6, igmp, ipv4, ipv6, packet

MAC = "00:00:00:00:00:01"


def frame(*layers, mac=MAC):
    ethertype = {arp.arp: 0x0806, ipv4.ipv4: 0x0800, ipv6.ipv6: 0x86DD}[type(layers[0])]
    built = packet.Packet(protocols=[ethernet.ethernet(src=mac, ethertype=ethertype), *layers])
    built.serialize()
    return bytes(built.data)


def arp_from(ip):
    return frame(arp.arp(src_mac=MAC, src_ip=ip, dst_ip="10.0.0.254"))


def advertisement(ip):
    return _icmpv6(icmpv6.icmpv6(136, data=icmpv6.nd_neighbor(dst=ip)))


def report(*records, mac=MAC):
    """An IGMPv3 or MLDv2 report of (kind, group, sources)."""
    if ":" in records[0][1]:
        groups = [icmpv6.mldv2_report_group(kind, address=group, srcs=list(srcs)) for kind, group, srcs in records]
        return _icmpv6(icmpv6.icmpv6(143, data=icmpv6.mldv2_report(records=groups)), mac)
    groups = [igmp.igmpv3_report_group(kind, address=group, srcs=list(srcs)) for kind, group, srcs in records]
    return _igmp(igmp.igmpv3_report(records=groups), mac)


def old_report(group, mac=MAC, igmp_type=0x16, mld_type=131):
    if ":" in group:
        return _icmpv6(icmpv6.icmpv6(mld_type, data=icmpv6.mld(address=group)), mac)
    return _igmp(igmp.igmp(igmp_type, address=group), mac)


def old_leave(group, mac=MAC):
    return old_report(group, mac, 0x17, 132)


def queries(sent):
    """The group and the seconds allowed, for each query among these packet-outs that snooping switches see."""
    found = []
    for layers in (packet.Packet(out.frame) for out in sent if out.frame[:6] != b"\xff" * 6):
        if query := layers.get_protocol(igmp.igmpv3_query):
            found.append((query.address, query.maxresp / 10))
        elif (message := layers.get_protocol(icmpv6.icmpv6)) and message.type_ == 130:
            found.append((message.data.address, message.data.maxresp / 1000))
    return found


def _igmp(message, mac):
    header = ipv4.ipv4(header_length=6, ttl=1, proto=2, src="10.0.0.201", dst="224.0.0.22", option=b"\x94\x04\0\0")
    return frame(header, message, mac=mac)


def _icmpv6(message, mac=MAC):
    # The library gets the checksum wrong behind an extension header, so the router alert goes in afterwards.
    plain = frame(ipv6.ipv6(nxt=58, src="fe80::1", dst="ff02::16"), message, mac=mac)
    length = int.from_bytes(plain[18:20]) + 8
    return plain[:18] + length.to_bytes(2) + b"\0" + plain[21:54] + bytes([58, 0, 5, 2, 0, 0, 1, 0]) + plain[54:]


def router_query(group, *, version=3, sender=None, general=True, interval_s=10):
    """A router's query, in the protocol that serves `group`. MLD's versions count as IGMP's do."""
    if ":" in group:
        address = "::" if general else group
        message = icmpv6.mldv2_query(1000, address, qqic=interval_s) if version == 3 else icmpv6.mld(1000, address)
        return _icmpv6(icmpv6.icmpv6(130, data=message))
    address = "0.0.0.0" if general else group
    message = igmp.igmp(0x11, 10 * (version - 1), address=address)
    if version == 3:
        message = igmp.igmpv3_query(maxresp=10, address=address, qqic=interval_s)
    return frame(ipv4.ipv4(ttl=1, proto=2, src=sender or "10.0.0.254", dst="224.0.0.1"), message)


def reported(sent):
    """Each record among these packet-outs as (kind, group, sources), and each older message as (type, group)."""
    found = []
    for layers in (packet.Packet(out.frame) for out in sent):
        message = layers[-1] if not isinstance(layers[-1], bytes) else layers[-2]
        kind = getattr(message, "msgtype", None) or getattr(message, "type_", None)
        body = message.data if isinstance(message, icmpv6.icmpv6) else message
        if kind in (0x22, 143):
            found += [(record.type_, record.address, sorted(record.srcs)) for record in body.records]
        elif kind in (0x12, 0x16, 0x17, 131, 132):
            found.append((kind, body.address))
    return found
