"""Reading many sessions from the core a few at a time, so that no list or scrape holds up the probes."""

import json
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from flask import Response, url_for

from forestcast import green
from forestcast.api.context import call
from forestcast.api.models import ListQuery
from forestcast.control.sessions.views import SessionSummary, SessionView

# Each batch takes the core a few milliseconds.
VIEWS_AT_ONCE, SUMMARIES_AT_ONCE = 25, 100
_FILTERS = ("state", "group", "source")


def summaries(after: int = 0) -> Iterator[SessionSummary]:
    ids = call(lambda operator: operator.session_ids(after))
    for batch in _batches(ids, SUMMARIES_AT_ONCE):
        yield from call(lambda operator: operator.summaries(batch))  # noqa: B023


def page(query: ListQuery) -> Response:
    """The sessions that match. With a `limit`, `next` is the address of the following page, or null on the last."""
    wanted = {key: getattr(query, key) for key in _FILTERS if getattr(query, key) is not None}
    matching = (summary for summary in summaries(query.after) if wanted.items() <= summary.items())
    found = list(islice(matching, query.limit and query.limit + 1))
    shown, ending = found[: query.limit], b"]}\n"
    if query.limit is not None:
        asked = query.model_dump(exclude_unset=True)
        asked["after"] = shown[-1]["id"] if shown else 0
        address = url_for(".list_sessions", **asked) if found[query.limit :] else None
        ending = b'],"next":%s}\n' % json.dumps(address).encode()
    batches = _batches(shown, SUMMARIES_AT_ONCE) if query.view == "summary" else _views([each["id"] for each in shown])
    return Response([b'{"sessions":[', *_encoded(batches), ending], mimetype="application/json")


def _views(ids: list[str]) -> Iterator[list[SessionView]]:
    for batch in _batches(ids, VIEWS_AT_ONCE):
        yield call(lambda operator: operator.sessions(batch))  # noqa: B023


def _batches(items: Sequence[Any], size: int) -> Iterator[Sequence[Any]]:
    return (items[start : start + size] for start in range(0, len(items), size))


def _encoded(batches: Iterable[Sequence[object]]) -> Iterator[bytes]:
    for index, batch in enumerate(filter(None, batches)):
        yield b"," * bool(index) + json.dumps(batch, separators=(",", ":"))[1:-1].encode()
        green.give_way()
