"""Where etcd is, and how to be admitted to it."""

from dataclasses import dataclass, field
from urllib.parse import urlsplit

from forestcast.errors import InvalidInput


@dataclass(frozen=True, slots=True)
class ClusterConfig:
    """Each field is a setting. Values that cannot work raise `InvalidInput`."""

    etcd: tuple[str, ...] = ()
    """The members' URLs. With none, the controller is alone and keeps its state in SQLite."""
    etcd_prefix: str = "/forestcast/"
    etcd_ca_file: str | None = None
    etcd_cert: str | None = None
    etcd_key: str | None = None
    etcd_user: str | None = None
    etcd_password: str | None = field(default=None, repr=False)
    etcd_compact: bool = True
    lease_s: int = 2
    advertise_url: str | None = None
    """Where the other controllers send clients while this one leads."""

    def __post_init__(self) -> None:
        for url in self.etcd:
            _check_url("FORESTCAST_ETCD", url, "http://10.0.0.1:2379", may_have_path=False)
        if self.advertise_url:
            _check_url("FORESTCAST_ADVERTISE_URL", self.advertise_url, "http://10.0.0.1:8080", may_have_path=True)
        if bool(self.etcd_user) != bool(self.etcd_password):
            raise InvalidInput("set both FORESTCAST_ETCD_USER and FORESTCAST_ETCD_PASSWORD, or neither")
        if self.etcd_key and not self.etcd_cert:
            raise InvalidInput("FORESTCAST_ETCD_KEY is set, but FORESTCAST_ETCD_CERT is not")
        plain = [url for url in self.etcd if urlsplit(url).scheme == "http"]
        if plain and (self.etcd_ca_file or self.etcd_cert):
            raise InvalidInput(f"a certificate is set for etcd, but {plain[0]} in FORESTCAST_ETCD is not https")


def _check_url(setting: str, url: str, example: str, may_have_path: bool) -> None:
    if "@" in url:  # Not repeated in the message, since it holds a password.
        raise InvalidInput(f"{setting} must hold no user or password")
    try:
        parts = urlsplit(url)
        plain = url.isascii() and url.isprintable() and not {*" ?#"} & {*url}
        reachable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        if plain and reachable and (may_have_path or parts.path in ("", "/")):
            return
    except ValueError:
        pass
    raise InvalidInput(f"{setting}: {url!r} is not a URL such as {example}")
