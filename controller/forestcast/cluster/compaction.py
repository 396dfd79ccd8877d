"""When to have etcd forget old revisions, which it otherwise keeps until it is full and refuses all writes."""

STEP_BYTES = 8 << 20


class Compaction:
    """Keeps the history of between one and two steps of writing, so that a standby that lags can still catch up."""

    def __init__(self) -> None:
        self._mark: tuple[int, int] | None = None

    def due(self, revision: int, written: int) -> int | None:
        """The revision to compact to, if it is time. `written` outlives terms, so many short ones add up too."""
        step, mark = written // STEP_BYTES, self._mark
        if mark is not None and mark[0] == step:
            return None
        self._mark = step, revision
        return None if mark is None else mark[1]
