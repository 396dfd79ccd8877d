"""Names that are safe for devices and shells. A network's own names are free text, and go into neither."""

import re
import unicodedata
from collections.abc import Iterable

MAX_LENGTH = 15
"""The longest name that Linux gives a device. A switch's name is a device's."""

RESERVED = frozenset({"lo", "all", "default", "trial", "bonding_masters"})


def safe_names(names: Iterable[str]) -> dict[str, str]:
    """A distinct short identifier for each name. A name that is one already is kept."""
    names = list(names)
    safe = {name: name for name in names if _simplified(name) == name and name not in RESERVED}
    taken = set(safe) | RESERVED
    for name in names:
        if name not in safe:
            stem = candidate = _simplified(name)
            count = 1
            while candidate in taken:
                count += 1
                candidate = f"{stem[: MAX_LENGTH - 1 - len(str(count))]}_{count}"
            safe[name] = candidate
            taken.add(candidate)
    return safe


def device_name(node: str, index: int, port: int) -> str:
    """Mininet's usual name for a port if it fits, and else one made from the node's `index`."""
    usual = f"{node}-eth{port}"
    return usual if len(usual) <= MAX_LENGTH else f"n-{index}-{port}"


def _simplified(name: str) -> str:
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    words = re.sub(r"\W+", "_", plain).strip("_")
    return (words if words[:1].isalpha() else f"n{words}")[:MAX_LENGTH]
