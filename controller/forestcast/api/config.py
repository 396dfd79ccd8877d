"""Where the API listens, who may use it, and its limits."""

import ipaddress
from dataclasses import dataclass, field, fields

from forestcast.errors import InvalidInput


@dataclass(frozen=True, slots=True)
class ApiConfig:
    """Each field is the setting that `setting` names. Values that cannot work raise `InvalidInput`."""

    host: str = "127.0.0.1"
    port: int = 8080
    """0 takes any free port."""
    token: str | None = field(default=None, repr=False)
    tls_cert: str | None = None
    tls_key: str | None = None
    allowed_hosts: tuple[str, ...] = ()
    """Host names under which the API may be reached, besides `localhost` and IP addresses."""
    max_body_bytes: int = 262_144
    max_receivers: int = 2000
    max_effort: float = 20.0
    max_exact_time_s: float = 300.0
    max_concurrent_plans: int = 64
    max_concurrent_exact_plans: int = 4
    """Counted apart from the others, so that slow plans never take the places of quick ones."""
    max_event_streams: int = 64
    max_connections: int = 256
    client_timeout_s: float = 15.0
    """How long a client may take to send a whole request, or to accept more of an answer."""
    event_keepalive_s: float = 5.0

    def __post_init__(self) -> None:
        if not 0 <= self.port <= 65535:
            raise InvalidInput(f"{setting('port')} must be from 0 to 65535, not {self.port}")
        for name in (item.name for item in fields(self)):
            if (name.startswith("max_") or name.endswith("_s")) and not getattr(self, name) > 0:
                raise InvalidInput(f"{setting(name)} must be above 0, not {getattr(self, name)}")
        if self.token and not all("!" <= character <= "~" for character in self.token):
            raise InvalidInput(f"{setting('token')} must be printable ASCII without spaces, to fit in an HTTP header")
        if self.tls_key and not self.tls_cert:
            raise InvalidInput(f"{setting('tls_key')} is set, but {setting('tls_cert')} is not")

    @property
    def on_loopback(self) -> bool:
        """Whether only this machine can connect."""
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host.lower() == "localhost"


def setting(name: str) -> str:
    """The environment variable for a field of `ApiConfig`, for messages that say what to change."""
    return f"FORESTCAST_API_{name.upper()}"
