"""Networks for tests of the rules and the core."""

from forestcast.network.load import load_network

CHAIN = ["firewall", "marker"]
GROUP = "239.1.1.1"
REQUEST = {"group": GROUP, "source": "cam", "chain": CHAIN, "receivers": ["tv1", "tv2"], "delay_bound_ms": 60}
PLAIN = {"group": GROUP, "source": "cam", "receivers": ["tv1", "tv2"], "delay_bound_ms": 60}


def diamond(**server_terms):
    """The cheap way runs west - north - east - far. The costlier and faster one runs through south.

    (cam) west --- north (nfv1) --- east (tv1, tv3) --- far (tv2)
            `----- south (nfv2, tv4) -'
    """
    return {
        "switches": ["west", "north", "south", "east", "far"],
        "links": [
            {"a": "west", "b": "north", "delay_ms": 10, "cost": 1},
            {"a": "north", "b": "east", "delay_ms": 10, "cost": 1},
            {"a": "west", "b": "south", "delay_ms": 4, "cost": 5},
            {"a": "south", "b": "east", "delay_ms": 4, "cost": 5},
            {"a": "east", "b": "far", "delay_ms": 5, "cost": 1},
        ],
        "hosts": [
            {"name": "cam", "switch": "west"},
            {"name": "cam2", "switch": "west"},
            {"name": "tv1", "switch": "east"},
            {"name": "tv2", "switch": "far"},
            {"name": "tv3", "switch": "east"},
            {"name": "tv4", "switch": "south"},
        ],
        "servers": [
            {"name": "nfv1", "switch": "north", "functions": CHAIN, "delay_ms": 1, "cost": 1, **server_terms},
            {"name": "nfv2", "switch": "south", "functions": CHAIN, "delay_ms": 1, "cost": 1, **server_terms},
        ],
    }


def random_network(rng, switches=7, hosts=7, transparent=None, capacity_mbps=None):
    """A ring with chords, some of them parallel, and servers that hold all of CHAIN or one function of it."""
    names = [f"s{n}" for n in range(1, switches + 1)]
    pairs = [*zip(names, names[1:] + names[:1], strict=True), *(rng.sample(names, 2) for _ in range(switches // 2 + 1))]
    first = {frozenset(pair): pair for pair in reversed(pairs)}
    pairs = [
        first[frozenset(pair)] for pair in pairs
    ]  # From opposite ends, they would look like one link's directions.
    terms = {} if capacity_mbps is None else {"capacity_mbps": capacity_mbps}
    servers = [
        {
            "name": f"nfv{n}",
            "switch": rng.choice(names),
            "functions": functions,
            "delay_ms": rng.uniform(0, 2),
            "cost": rng.randint(0, 4),
            "port": 100 + n,
            "return_port": rng.choice([100 + n, 200 + n]),
            "transparent": rng.random() < 0.5 if transparent is None else transparent,
        }
        for n, functions in enumerate([CHAIN, CHAIN, CHAIN[:1], CHAIN[:1], CHAIN[1:], CHAIN[1:]])
    ]
    return load_network(
        {
            "switches": names,
            "links": [
                {"a": a, "b": b, "delay_ms": rng.randint(1, 12), "cost": rng.randint(1, 9), **terms} for a, b in pairs
            ],
            "hosts": [{"name": f"h{n}", "switch": rng.choice(names)} for n in range(hosts)],
            "servers": servers,
        }
    )
