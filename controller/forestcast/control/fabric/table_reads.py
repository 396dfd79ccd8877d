"""Which switches are asked for their tables next."""

from collections import Counter
from collections.abc import Callable, Iterable

MOST_RULES_AT_ONCE = 15_000


class TableReads:
    """Owns the order of the reads. Answers that arrive together all end late, so large ones are asked for in turn."""

    def __init__(self, ask: Callable[[int], None]) -> None:
        self._ask = ask
        self._waiting: dict[int, int] = {}
        """About how many rules each has, by dpid."""
        self._wanted: Counter[int] = Counter()
        self._under_way: dict[int, int] = {}
        self._rules_under_way = 0

    @property
    def are_queueing(self) -> bool:
        return bool(self._waiting)

    def add(self, dpid: int, rules: int) -> None:
        self._waiting[dpid] = rules
        self._ask_next()

    def hurry(self, dpids: Iterable[int]) -> None:
        """A change is waiting for these."""
        self._wanted.update(filter(self._waiting.__contains__, dpids))

    def end(self, dpid: int) -> None:
        """The switch has answered, gone, or fallen silent."""
        self._waiting.pop(dpid, None)
        self._wanted.pop(dpid, None)
        self._rules_under_way -= self._under_way.pop(dpid, 0)
        self._ask_next()

    def _ask_next(self) -> None:
        while self._waiting and self._rules_under_way < MOST_RULES_AT_ONCE:
            dpid = max(self._wanted or self._waiting, key=self._wanted.__getitem__)
            self._wanted.pop(dpid, None)
            rules = self._under_way[dpid] = self._waiting.pop(dpid)
            self._rules_under_way += rules
            self._ask(dpid)
