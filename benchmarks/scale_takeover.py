"""The last part of `benchmarks.scale`: move the sessions to etcd, and kill their leader together with a link."""

import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from benchmarks import scale_steps as steps
from benchmarks.emulator.controller import ControllerProcess, wait_for
from benchmarks.emulator.testbed import Testbed
from forestcast.backup.transfer import export_sqlite, import_etcd
from forestcast.cluster.config import ClusterConfig
from forestcast.lab.etcd import EtcdCluster
from forestcast.openflow.shim import hush_eventlet


class Takeover(NamedTuple):
    """Times are from the failure."""

    sessions: int
    leads_s: float
    repaired_s: float
    active_s: float


def take_over(bed: Testbed, wanted: int) -> Takeover:
    with _on_etcd(bed) as standby:
        cable, hit = steps.link_with(bed, wanted)
        started = time.time()
        bed.controller.process.send_signal(signal.SIGKILL)
        bed.cut(cable, silently=False)
        bed.controller = standby
        repaired_s = steps.wait_for_repairs(bed, hit, 0) - started
        wait_for(bed.all_active, "every session to be active", 300, 0.5)
        active_s = time.time() - started
        if faults := bed.faults():
            raise RuntimeError("\n".join(faults))
        return Takeover(len(hit), steps.logged_at(bed, "leading", 0) - started, repaired_s, active_s)


@contextmanager
def _on_etcd(bed: Testbed) -> Iterator[ControllerProcess]:
    """Puts a leader in the place of the testbed's controller, and gives its standby."""
    hush_eventlet()  # etcd's client imports it.
    alone = bed.controller
    alone.stop()
    bed.network.stop_dialling(0)
    with ExitStack() as stack:
        url = stack.enter_context(EtcdCluster(bed.folder)).urls[0]
        import_etcd(export_sqlite(bed.folder / "state"), ClusterConfig(etcd=(url,)))

        def start(number: int) -> ControllerProcess:
            settings = {"network": bed.folder / "network.json", "etcd": url}
            controller = stack.enter_context(ControllerProcess(bed.folder / str(number), settings=settings))
            controller.wait_until("/leader" if number == 1 else "/healthz")
            bed.network.dial(controller.port, controller=number)
            stack.callback(bed.network.stop_dialling, number)
            return controller

        stack.callback(setattr, bed, "controller", alone)
        bed.controller, standby = start(1), start(2)
        wait_for(lambda: "ready to take over" in standby.log, "the standby", 300, 0.5)
        wait_for(bed.all_active, "every session to be active", 300, 0.5)
        bed.wait_until_quiet(3)
        yield standby
