"""A second core that follows a simulation's store, as a standby follows etcd."""

from forestcast.backup.transfer import export_sqlite
from forestcast.cluster import layout
from forestcast.cluster.records import PackedRecords


class Standby:
    def __init__(self, sim):
        self.sim = sim
        self._known = self._stored()
        self.core = sim.build(self._known)

    def catch_up(self):
        known, self._known = self._known, self._stored()
        self.core.catch_up(self._known.since(known))

    def take_over(self):
        """Once the leader has crashed."""
        self.catch_up()
        self.sim.start(self.core)

    def _stored(self):
        records = export_sqlite(self.sim.state_dir).records()
        return PackedRecords("the simulation", {layout.path_of(kind, key): layout.pack(v) for kind, key, v in records})
