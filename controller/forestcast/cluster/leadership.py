"""What a controller knows of who leads."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Leadership:
    """The default is that of a controller without etcd, which always leads."""

    leading: bool = True
    leader_url: str | None = None
    controllers: tuple[str, ...] = ()
    """The URLs of all that are running, this one's among them."""
    trouble: str | None = None
    """Why etcd cannot be used. The other fields are then as they were last known."""
    elected: bool = False
    """Whether an election decides who leads."""
