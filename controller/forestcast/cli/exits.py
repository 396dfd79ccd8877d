"""Exit codes, which scripts may rely on."""

from enum import IntEnum

from forestcast.errors import Conflict, ForestcastError, Infeasible, InvalidInput, NotFound, Unavailable


class Exit(IntEnum):
    FAILED = 1
    INVALID = 2
    INFEASIBLE = 3
    NOT_FOUND = 4
    CONFLICT = 5
    UNAVAILABLE = 6
    DENIED = 7
    NOT_ACTIVE = 8


class Refused(ForestcastError):
    """The controller answered with an error."""

    def __init__(self, detail: str, code: Exit) -> None:
        super().__init__(detail)
        self.code = code


_CODES = (
    (InvalidInput, Exit.INVALID),
    (Infeasible, Exit.INFEASIBLE),
    (NotFound, Exit.NOT_FOUND),
    (Conflict, Exit.CONFLICT),
    (Unavailable, Exit.UNAVAILABLE),
)


def exit_code(error: ForestcastError) -> Exit:
    if isinstance(error, Refused):
        return error.code
    return next((code for kind, code in _CODES if isinstance(error, kind)), Exit.FAILED)
