"""What the controller and a planning process say to each other."""

from typing import Any, NamedTuple

from forestcast.errors import ForestcastError


class Task(NamedTuple):
    token: int
    priority: int
    packed_job: bytes
    """Unpacked only once the job has started, so that a fault in doing so is that job's alone."""


class Ready(NamedTuple):
    """The process's first word, once it is warm."""

    pid: int


class Started(NamedTuple):
    """Only the process knows which job it took: a more urgent one may have been on its way to it."""

    token: int


class Answer(NamedTuple):
    token: int
    result: Any = None
    error: ForestcastError | None = None
    trace: str | None = None


Reply = Ready | Started | Answer
