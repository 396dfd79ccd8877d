"""Example answers for the OpenAPI document, by the name of their schema. Example bodies stand with their models."""

from typing import Any

_PLAN = {
    "algorithm": "refine",
    "cost": 16,
    "max_delay_ms": 6.1,
    "servers": ["nfv1"],
    "links": [{"from": "nyc", "to": "chi", "stage": 0, "from_port": 2, "to_port": 1}],
    "receivers": [
        {
            "name": "tv1",
            "delay_ms": 6.1,
            "bound_ms": 30,
            "path": ["cam", "nyc", "chi", "nfv1", "chi", "tv1"],
            "servers": ["nfv1"],
        }
    ],
}
_SESSION = {
    "id": "1",
    "state": "active",
    "request": {
        "group": "239.1.1.1",
        "source": "cam",
        "chain": ["firewall"],
        "receivers": ["tv1"],
        "delay_bound_ms": 30,
        "bandwidth_mbps": 25,
    },
    "plan": _PLAN,
    "members": [],
    "observed": [{"name": "tv1", "delay_ms": 8.3, "planned_ms": 6.1, "queueing_ms": 2.2, "loss": 0}],
    "problems": [],
    "notices": [],
    "history": [{"time": "2025-03-01T12:00:00.000+00:00", "event": "created", "detail": "1 receiver, cost 16"}],
    "traffic": {"packets": 1200, "bytes": 1_800_000},
}
_HOP: dict[str, Any] = {
    "parent": None,
    "switch": "nyc",
    "in_port": 1,
    "stage": 0,
    "server": None,
    "packets": 1200,
    "flowing": True,
    "delay_ms": 0,
    "queueing_ms": 0,
    "total_ms": 0,
    "loss": 0,
    "faults": [],
    "receivers": [],
}
_LOSSY_HOP = {
    "parent": 0,
    "switch": "chi",
    "packets": 1080,
    "delay_ms": 5.7,
    "total_ms": 5.7,
    "loss": 0.1,
    "faults": ["lost: the link loses 10% of its packets"],
    "receivers": [{"name": "tv1", "delay_ms": 5.7, "bound_ms": 30, "loss": 0}],
}
_TRACE = {
    "id": "2",
    "state": "degraded",
    "source": "cam",
    "group": "239.1.1.2",
    "hops": [_HOP, {**_HOP, **_LOSSY_HOP}],
    "problems": [{"receiver": "tv1", "cause": "link nyc to chi loses 10% of its packets"}],
    "notices": [],
}
_SWITCH = {"connected": True, "latitude": None, "longitude": None, "groups_used": 1, "max_groups": 4096}
_LINK = {
    "id": "1:2-2:1",
    "a": "nyc",
    "b": "chi",
    "a_dpid": 1,
    "b_dpid": 2,
    "a_port": 2,
    "b_port": 1,
    "delay_ms": 5.7,
    "jitter_ms": 0.1,
    "queueing_ms": 2.2,
    "queueing_ab_ms": 2.2,
    "queueing_ba_ms": 0,
    "loss": 0,
    "loss_ab": 0,
    "loss_ba": 0,
    "lossy": False,
    "mtu": 1500,
    "cost": 11,
    "capacity_mbps": 1000,
    "used_ab_mbps": 25,
    "used_ba_mbps": 0,
}
_HOST = {
    "name": "tv1",
    "switch": "chi",
    "port": 3,
    "ip": "10.0.0.7",
    "ipv6": None,
    "port_name": None,
    "vlan": None,
    "capacity_mbps": None,
    "learned": False,
}
_SERVER = {
    "name": "nfv1",
    "switch": "chi",
    "port": 4,
    "return_port": None,
    "port_name": None,
    "return_port_name": None,
    "vlan": None,
    "ip": None,
    "ipv6": None,
    "functions": ["firewall"],
    "delay_ms": 0.4,
    "measured_delay_ms": None,
    "cost": 5,
    "capacity_mbps": 500,
    "used_mbps": 25,
    "transparent": False,
    "watch": False,
    "drained": False,
    "sessions": 1,
    "state": "up",
}
_TOPOLOGY = {
    "switches": [{"name": "nyc", "dpid": 1, **_SWITCH}, {"name": "chi", "dpid": 2, **_SWITCH}],
    "links": [_LINK],
    "lost_links": [],
    "missing_links": [],
    "hosts": [_HOST],
    "servers": [_SERVER],
    "unclaimed": [],
}
_INFEASIBLE = {
    "type": "about:blank",
    "title": "Unprocessable Entity",
    "status": 422,
    "detail": "tv1 needs at least 6.1 ms, and its bound is 5 ms",
    "receivers": [{"name": "tv1", "bound_ms": 5, "least_delay_ms": 6.1}],
    "bottlenecks": [],
}

ANSWERS: dict[str, list[Any]] = {
    "Plan": [_PLAN],
    "Session": [_SESSION],
    "SessionList": [{"sessions": [_SESSION]}],
    "Trace": [_TRACE],
    "Link": [_LINK],
    "Host": [_HOST],
    "Server": [_SERVER],
    "Topology": [_TOPOLOGY],
    "Problem": [_INFEASIBLE],
    "Leader": [{"leader": "http://ctl1:8080", "controllers": ["http://ctl1:8080", "http://ctl2:8080"]}],
    "Health": [{"status": "ok", "switches": 2, "links": 1, "sessions": 1, "store_error": None}],
}
