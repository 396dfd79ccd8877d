"""The network of most API tests, and a request whose cheapest forest has two trees. Links show delay / cost.

(cam) studio -- 4 / 2 -- west (nfv1) -- 5 / 2 -- north (tv1)
        |                  |                       |
      6 / 2              8 / 9                   7 / 9
        |                  |                       |
        +------------- east (nfv2, tv3) -- 3 / 2 -- south (tv2)
"""

_CHAIN = ["firewall", "marker"]
_LINKS = [
    ("studio", "west", 4, 2),
    ("studio", "east", 6, 2),
    ("west", "north", 5, 2),
    ("west", "east", 8, 9),
    ("east", "south", 3, 2),
    ("north", "south", 7, 9),
]
NETWORK = {
    "switches": ["studio", "west", "east", "north", "south"],
    "links": [{"a": a, "b": b, "delay_ms": delay_ms, "cost": cost} for a, b, delay_ms, cost in _LINKS],
    "hosts": [
        {"name": "cam", "switch": "studio", "port": 10, "ip": "10.0.0.1"},
        {"name": "tv1", "switch": "north", "port": 10, "ip": "10.0.0.11"},
        {"name": "tv2", "switch": "south", "port": 10, "ip": "10.0.0.12"},
        {"name": "tv3", "switch": "east", "port": 10, "ip": "10.0.0.13"},
    ],
    "servers": [
        {"name": "nfv1", "switch": "west", "port": 11, "functions": _CHAIN, "delay_ms": 0.5, "cost": 1},
        {"name": "nfv2", "switch": "east", "port": 11, "functions": _CHAIN, "cost": 1, "capacity_mbps": 800},
    ],
}
GROUP = "239.1.1.1"
REQUEST = {"group": GROUP, "source": "cam", "chain": _CHAIN, "receivers": ["tv1", "tv2"], "delay_bound_ms": 40}


def link_between(topology, a, b):
    return next(link for link in topology["links"] if {link["a"], link["b"]} == {a, b})
