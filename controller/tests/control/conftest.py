import functools
import logging

import pytest

from support.networks import diamond
from support.premises import Premises
from support.simulation import Simulation


@pytest.fixture
def simulate(tmp_path, caplog):
    """Starts simulations. A test fails if the core logs an exception."""
    started = []

    def start(network=None, kind=Simulation, **options):
        started.append(kind(network or diamond(), tmp_path / f"state{len(started)}", **options))
        return started[-1]

    yield start
    for sim in started:
        sim.close()
    faults = [record for record in caplog.get_records("call") if record.exc_info and record.levelno >= logging.ERROR]
    assert not faults, logging.Formatter().format(faults[0])


@pytest.fixture
def sim(simulate):
    return simulate()


@pytest.fixture
def premises(simulate):
    return functools.partial(simulate, kind=Premises)


@pytest.fixture
def site(premises):
    return premises()
