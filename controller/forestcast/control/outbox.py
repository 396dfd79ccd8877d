"""Commands waiting to leave the core, and the questions among them that await an answer."""

import itertools
from collections.abc import Callable
from typing import Any

from forestcast.control.messages import Command
from forestcast.control.tasks import Future


class Outbox:
    def __init__(self) -> None:
        self._commands: list[Command] = []
        self._open: dict[int, Future[Any]] = {}
        self._tokens = itertools.count(1)

    def send(self, command: Command) -> None:
        self._commands.append(command)

    def ask(self, question: Callable[[int], Command]) -> Future[Any]:
        """Send the command that `question` makes of a new token. The future gets the event that answers it."""
        token = next(self._tokens)
        answer: Future[Any] = Future()
        self._open[token] = answer
        answer.when_done(lambda _: self._open.pop(token))
        self.send(question(token))
        return answer

    def answer(self, token: int, event: object) -> None:
        if (answer := self._open.get(token)) is not None:
            answer.resolve(event)

    def take(self) -> list[Command]:
        commands, self._commands = self._commands, []
        return commands
