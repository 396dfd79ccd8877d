"""etcd's version 3 API through etcd3gw, with what that leaves to its user: several members, retries and logging in."""

import json
import logging
import os
import ssl
import time
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar
from urllib.parse import urlsplit

from forestcast.cluster.config import ClusterConfig
from forestcast.errors import InvalidInput, StoreError

try:
    import requests
    from etcd3gw.client import Etcd3Client
    from etcd3gw.exceptions import Etcd3Exception
except ImportError:
    raise InvalidInput("etcd needs Forestcast's `etcd` extra: pip install 'forestcast[etcd]'") from None

# Clients run on threads of their own, which must not take the green locks of `logging`.
for _name in ("urllib3.connectionpool", "urllib3.util.retry"):
    logging.getLogger(_name).disabled = True

T = TypeVar("T")
Json = dict[str, Any]

PATIENCE_S = 4.0
"""How long a call is tried: enough for etcd to elect a leader of its own."""
_FIRST_TIMEOUT_S = 1.0
_PAUSE_S = 0.05
_PAGE = 500
_PASSING_CODES = {1, 2, 4, 13, 14}  # gRPC's cancelled, unknown, deadline exceeded, internal and unavailable.
_STALE_LOGIN = ("invalid auth token", "revision of auth store is old", "user name is empty")
_END = "\x7f"
"""Sorts after every key, since keys are printable ASCII."""


class Entry(NamedTuple):
    key: str
    value: bytes | None
    """None in the news of a deletion."""
    created: int = 0
    modified: int = 0


class Outcome(NamedTuple):
    succeeded: bool
    revision: int
    found: dict[str, Entry]
    """What the transaction's `get`s read."""


class Compacted(StoreError):
    """The revision that was asked for is forgotten."""


class _Passing(Exception):
    """Another member, or a later try, may do better."""


class Etcd:
    """Every call blocks, and raises `StoreError` with the cause. For one thread at a time. Keys omit the prefix."""

    def __init__(self, config: ClusterConfig) -> None:
        self.config = config
        self._prefix = (config.etcd_prefix.rstrip("/") + "/").encode()
        self._session = requests.Session()
        self._session.trust_env = False  # No proxy, and no credentials but those in the settings.
        self._session.verify = config.etcd_ca_file or _system_authorities()
        if config.etcd_cert:
            self._session.cert = (config.etcd_cert, config.etcd_key or config.etcd_cert)
        self._members = [
            Etcd3Client(url.hostname or "", url.port or 2379, url.scheme, api_path="/v3/", session=self._session)
            for url in map(urlsplit, config.etcd)
        ]
        self._turn = 0

    def __str__(self) -> str:
        return f"etcd at {','.join(self.config.etcd)} under {self._prefix.decode()}"

    def twin(self) -> "Etcd":
        """A client for another thread, which begins with the member and the login that work."""
        twin = Etcd(self.config)
        twin._turn = self._turn
        twin._session.headers.update(self._session.headers)
        return twin

    def close(self) -> None:
        self._session.close()

    def put(self, key: str, value: bytes, lease: int = 0) -> Json:
        return {"request_put": {"key": self._key(key), "value": b64encode(value).decode(), "lease": str(lease)}}

    def get(self, key: str) -> Json:
        return {"request_range": {"key": self._key(key)}}

    def get_all(self, folder: str) -> Json:
        return {"request_range": self._span(folder)}

    def delete_all(self, folder: str, start: str = "") -> Json:
        return {"request_delete_range": self._span(folder, start)}

    def value_is(self, key: str, value: bytes, relation: str = "EQUAL") -> Json:
        """A condition, which is false if there is no such key."""
        return {"key": self._key(key), "target": "VALUE", "result": relation, "value": b64encode(value).decode()}

    def modified_at(self, key: str, revision: int) -> Json:
        """A condition. Revision 0 says that there is no such key."""
        return {"key": self._key(key), "target": "MOD", "result": "EQUAL", "mod_revision": str(revision)}

    def transact(self, conditions: Sequence[Json], then: Sequence[Json], otherwise: Sequence[Json] = ()) -> Outcome:
        """It may be sent more than once, so `otherwise` should read what tells whether an earlier try succeeded."""
        answer = self._call("kv/txn", {"compare": conditions, "success": then, "failure": otherwise})
        pairs = (pair for each in answer.get("responses", ()) for pair in each.get("response_range", {}).get("kvs", ()))
        found = {entry.key: entry for entry in map(self._entry, pairs)}
        return Outcome(answer.get("succeeded", False), int(answer["header"]["revision"]), found)

    def read_all(self, folder: str = "") -> tuple[int, list[Entry]]:
        """A revision, and the entries as they were then."""
        entries: list[Entry] = []
        revision = 0
        while True:
            span = self._span(folder, entries[-1].key.removeprefix(folder) + "\0" if entries else "")
            answer = self._call("kv/range", {**span, "limit": _PAGE, "revision": str(revision)})
            revision = revision or int(answer["header"]["revision"])
            entries += map(self._entry, answer.get("kvs", ()))
            if not answer.get("more"):
                return revision, entries

    def watch(self, after: int, silence_s: float) -> Iterator[list[Entry]]:
        """Changes since a revision, in whole transactions. It ends at a silence, or if the member fails."""
        member = self._members[self._turn]
        request = {"create_request": {**self._span(""), "start_revision": str(after + 1)}}
        try:
            with self._session.post(member.get_url("watch"), json=request, stream=True, timeout=silence_s) as stream:
                for line in filter(None, stream.iter_lines(chunk_size=1 << 20)):
                    news = json.loads(line).get("result", {"canceled": True})
                    if news.get("compact_revision"):
                        raise Compacted(f"{self} has compacted revision {after + 1}")
                    if news.get("canceled"):
                        raise StoreError(f"{self} ended a watch: {news.get('cancel_reason') or _refusal(line)[1]}")
                    yield [self._entry(each["kv"], each.get("type") == "DELETE") for each in news.get("events", ())]
        except (OSError, ValueError):
            time.sleep(_PAUSE_S)

    def compact(self, revision: int) -> None:
        self._call("kv/compaction", {"revision": str(revision)})

    def grant_lease(self, seconds: int) -> int:
        return int(self._call("lease/grant", {"TTL": seconds})["ID"])

    def refresh_lease(self, lease: int, timeout_s: float) -> bool:
        """False if it has run out."""
        answer = self._call("lease/keepalive", {"ID": str(lease)}, timeout_s)
        return int(answer["result"].get("TTL", 0)) > 0

    def revoke_lease(self, lease: int, timeout_s: float) -> None:
        self._call("lease/revoke", {"ID": str(lease)}, timeout_s)

    def _call(self, path: str, request: Json, patience_s: float | None = None) -> Json:
        def attempt(member: Etcd3Client) -> Json:
            if self.config.etcd_user and "Authorization" not in self._session.headers:
                login = {"name": self.config.etcd_user, "password": self.config.etcd_password}
                self._session.headers["Authorization"] = self._post(member, "auth/authenticate", login)["token"]
            return self._post(member, path, request)

        return self._persist(attempt, patience_s or PATIENCE_S)

    def _persist(self, attempt: Callable[[Etcd3Client], T], patience_s: float) -> T:
        """Try the members in turn. A silent one is soon left, but the wait grows, in case all are merely slow."""
        deadline, timeout_s = time.monotonic() + patience_s, _FIRST_TIMEOUT_S
        while True:
            member, began = self._members[self._turn], time.monotonic()
            member.timeout = max(min(timeout_s, deadline - began), _PAUSE_S)
            try:
                return attempt(member)
            except _Passing as error:
                self._turn = (self._turn + 1) % len(self._members)
                if time.monotonic() + 2 * _PAUSE_S >= deadline:
                    raise StoreError(f"cannot use etcd at {member.base_url}: {error}") from None
            timeout_s += time.monotonic() - began
            time.sleep(_PAUSE_S)

    def _post(self, member: Etcd3Client, path: str, request: Json) -> Json:
        try:
            answer = member.post(member.get_url(path), json=request, allow_redirects=False)
        except Etcd3Exception as error:
            if isinstance(error.__context__, OSError):
                raise _Passing(_cause(error.__context__)) from None
            code, words = _refusal(error.detail_text or "")
        except (OSError, ValueError) as error:
            raise _Passing(_cause(error)) from None
        else:
            if isinstance(answer, dict) and {"header", "result"} & answer.keys():
                return answer
            code, words = _refusal(json.dumps(answer))
        if any(sign in words for sign in _STALE_LOGIN):
            if not self.config.etcd_user:
                raise StoreError(f"etcd at {member.base_url} wants a login: set FORESTCAST_ETCD_USER and its password")
            self._session.headers.pop("Authorization", None)
            raise _Passing(words)
        if code is None or code in _PASSING_CODES:
            raise _Passing(words)
        raise (Compacted if "compacted" in words else StoreError)(f"etcd at {member.base_url} refuses: {words}")

    def _key(self, key: str) -> str:
        return b64encode(self._prefix + key.encode()).decode()

    def _span(self, folder: str, start: str = "") -> Json:
        return {"key": self._key(folder + start), "range_end": self._key(folder + _END)}

    def _entry(self, pair: Json, deleted: bool = False) -> Entry:
        key = b64decode(pair["key"]).removeprefix(self._prefix).decode(errors="replace")
        value = None if deleted else b64decode(pair.get("value", ""))
        return Entry(key, value, int(pair.get("create_revision", 0)), int(pair["mod_revision"]))


def check_certificates(config: ClusterConfig) -> None:
    """Raise `InvalidInput` now for files that would fail every connection."""

    def refuse_passphrase() -> NoReturn:
        raise InvalidInput("FORESTCAST_ETCD_KEY is encrypted; give it a key without a passphrase")

    context, names = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT), "FORESTCAST_ETCD_CA_FILE"
    try:
        if config.etcd_ca_file:
            context.load_verify_locations(config.etcd_ca_file)
        if config.etcd_cert:
            names = "FORESTCAST_ETCD_CERT and FORESTCAST_ETCD_KEY"
            context.load_cert_chain(config.etcd_cert, config.etcd_key, refuse_passphrase)
    except OSError as error:
        cause = "not PEM, or not a matching pair" if isinstance(error, ssl.SSLError) else error.strerror
        raise InvalidInput(f"cannot use {names}: {cause}") from None


def _system_authorities() -> str | bool:
    paths = ssl.get_default_verify_paths()
    return paths.cafile or paths.capath or True


def _refusal(text: str | bytes) -> tuple[int | None, str]:
    """The gRPC code and the words of an error, which a stream wraps once more than a plain call does."""
    try:
        error = json.loads(text)
        error = error["error"] if isinstance(error.get("error"), dict) else error
        return error.get("code", error.get("grpc_code")), error["message"].removeprefix("etcdserver: ")
    except (ValueError, KeyError, AttributeError):
        return None, f"it answers {text[:120].strip()!r}, not as etcd 3.4 or later does"


def _cause(error: BaseException) -> str:
    """What lies beneath the layers of requests and urllib3."""
    if isinstance(error, requests.Timeout):
        return "it does not answer in time"
    while beneath := error.__cause__ or error.__context__:
        error = beneath
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({error.verify_message}); see FORESTCAST_ETCD_CA_FILE"
    if isinstance(error, ssl.SSLError):
        return f"TLS fails ({error.reason})"
    number = getattr(error, "errno", None) or 0  # A green socket gives only its name.
    return os.strerror(number) if number > 0 else getattr(error, "strerror", None) or str(error)
