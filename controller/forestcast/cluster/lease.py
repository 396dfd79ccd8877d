"""A lease in etcd, refreshed from a thread of its own so that a busy controller is not taken for a dead one."""

import time
from contextlib import closing, suppress

from forestcast import os_thread
from forestcast.cluster.client import Etcd
from forestcast.errors import StoreError

_REFRESHES_PER_LEASE = 5


class Lease:
    def __init__(self, etcd: Etcd, hung_after_s: float | None = None) -> None:
        """With `hung_after_s`, it is let go if `pulse` is not called for that long."""
        self._seconds, self._hung_after_s = etcd.config.lease_s, hung_after_s
        self.id = etcd.grant_lease(self._seconds)
        self.held = True
        self.pulse()
        twin = etcd.twin()
        os_thread.start(lambda: self._keep(twin))

    def pulse(self) -> None:
        self._pulse_at = time.monotonic()

    def abandon(self) -> None:
        self.held = False

    def revoke(self, etcd: Etcd) -> None:
        """Its keys go at once. If etcd does not answer, they go when it runs out."""
        self.abandon()
        with suppress(StoreError):
            etcd.revoke_lease(self.id, self._seconds)

    def _keep(self, etcd: Etcd) -> None:
        pause_s = self._seconds / _REFRESHES_PER_LEASE
        with closing(etcd):
            try:
                while self.held and not self._hung():
                    next_at = time.monotonic() + pause_s
                    with suppress(StoreError):
                        if not etcd.refresh_lease(self.id, pause_s):
                            return
                    time.sleep(max(next_at - time.monotonic(), 0))
            finally:
                self.held = False

    def _hung(self) -> bool:
        return self._hung_after_s is not None and time.monotonic() - self._pulse_at > self._hung_after_s
