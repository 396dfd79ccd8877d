"""The store in etcd, for one leader's term. Every transaction is conditional on still leading."""

from collections.abc import Iterable, Iterator, Mapping

from forestcast.cluster import layout
from forestcast.cluster.client import Etcd, Json
from forestcast.cluster.records import PROBE_KEY, PackedRecords
from forestcast.cluster.replica import Replica
from forestcast.control.storage.store import Record, Store
from forestcast.errors import StoreError

# By default etcd takes 128 operations and 1.5 MiB in a transaction.
MAX_OPERATIONS = 120
MAX_BYTES = 1 << 20
_OVERHEAD_BYTES = 100

_Sized = tuple[Json, int]


class EtcdStore(PackedRecords, Store):
    """It reads the state as it was when the term began, until `forget`."""

    def __init__(self, etcd: Etcd, holder: str, replica: Replica) -> None:
        super().__init__(etcd, replica.records().packed)
        self._holder = holder.encode()
        self._written = int(replica.values.get(layout.WRITTEN, 0))
        self._may_have_staged = any(key.startswith(layout.STAGED) for key in replica.values)

    def begin(self, probe_key: str) -> None:
        """Make a new store."""
        self.write([("meta", "probe_key", probe_key)])
        self.packed = {**self.packed, PROBE_KEY: layout.pack(probe_key)}

    def forget(self) -> None:
        """Free the copy that the core has read."""
        self.packed = {}

    def write(self, records: Iterable[Record]) -> None:
        batch = {layout.path_of(kind, key): layout.pack(value) for kind, key, value in records}
        if self._may_have_staged:
            self._settle()
        transactions = _grouped(self._replacing(batch))
        if len(transactions) == 1:
            self._commit(transactions[0])
            return
        self._may_have_staged = True
        for transaction in _grouped([*self._staging(batch), self._put(layout.WHOLE, b"")]):
            self._commit(transaction)
        self._unstage(batch)

    def close(self) -> None:
        self._etcd.close()

    def _settle(self) -> None:
        """Finish a large batch that was cut short, or drop it if it was never whole."""
        self._commit([])  # From here on, no transaction that is still on its way can succeed.
        values = {entry.key: entry.value or b"" for entry in self._etcd.read_all(layout.STAGED)[1]}
        self._unstage(layout.join(values, layout.STAGED) if layout.WHOLE in values else {})

    def _unstage(self, batch: Mapping[str, bytes]) -> None:
        for transaction in _grouped([*self._replacing(batch), (self._etcd.delete_all(layout.STAGED), 0)]):
            self._commit(transaction)
        self._may_have_staged = False

    def _replacing(self, batch: Mapping[str, bytes]) -> Iterator[_Sized]:
        for path, packed in batch.items():
            folder, parts = layout.RECORDS + path, layout.split(packed)
            yield from (self._put(folder + layout.part_name(index), part) for index, part in enumerate(parts))
            yield self._etcd.delete_all(folder, layout.part_name(len(parts))), 2 * len(folder) + _OVERHEAD_BYTES

    def _staging(self, batch: Mapping[str, bytes]) -> Iterator[_Sized]:
        for path, packed in batch.items():
            for index, part in enumerate(layout.split(packed) or [b""]):
                yield self._put(layout.STAGED + path + layout.part_name(index), part)

    def _put(self, key: str, value: bytes) -> _Sized:
        return self._etcd.put(key, value), len(key) + len(value) + _OVERHEAD_BYTES

    def _commit(self, operations: list[_Sized]) -> None:
        """The count only rises, so a transaction that timed out cannot take effect twice, or after a later one."""
        etcd = self._etcd
        self._written += _OVERHEAD_BYTES + sum(size for _, size in operations)
        count = layout.count(self._written)
        outcome = etcd.transact(
            [etcd.value_is(layout.LEADER, self._holder), etcd.value_is(layout.WRITTEN, count, "LESS")],
            [etcd.put(layout.WRITTEN, count), *(operation for operation, _ in operations)],
            [etcd.get(layout.LEADER), etcd.get(layout.WRITTEN)],
        )
        found = {key: entry.value for key, entry in outcome.found.items()}
        if not outcome.succeeded and found != {layout.LEADER: self._holder, layout.WRITTEN: count}:
            raise StoreError(f"cannot write to {etcd}: this controller does not hold the leader's lease")


def _grouped(operations: Iterable[_Sized]) -> list[list[_Sized]]:
    transactions: list[list[_Sized]] = [[]]
    room = MAX_BYTES
    for operation, size in operations:
        if size > room or len(transactions[-1]) == MAX_OPERATIONS:
            transactions.append([])
            room = MAX_BYTES
        transactions[-1].append((operation, size))
        room -= size
    return transactions
