"""Fixtures for tests that send real packets through Open vSwitch. They need root, and never skip."""

import contextlib
import re
from pathlib import Path

import pytest

from forestcast.lab.emulation import Lab
from forestcast.lab.isolation import isolate
from forestcast.lab.system import LabError

LOGS = Path(__file__).parent.parent / "results" / "mininet"


def pytest_collection_finish(session):
    """From here on the whole run is in namespaces of its own."""
    if not session.config.option.collectonly:
        try:
            isolate()
        except LabError as error:
            raise pytest.UsageError(str(error)) from None


@pytest.fixture(scope="session")
def open_labs():
    return []


@pytest.fixture(scope="session")
def open_lab(open_labs):
    """`with open_lab("name", network, options) as lab:`, for a fixture of any scope. One can be open at a time."""

    @contextlib.contextmanager
    def opened(name, *arguments, kind=Lab, **options):
        with kind(*arguments, logs=LOGS / re.sub(r"\W+", "-", name), **options) as lab:
            open_labs.append(lab)
            try:
                yield lab
            finally:
                open_labs.remove(lab)
            fail_on_faults(lab)

    return opened


@pytest.fixture(autouse=True)
def judge_and_tidy(open_labs):
    """Fail a test during which the controller logged a fault, and leave no traffic or session to the next."""
    yield
    for lab in open_labs:
        lab.stop_traffic()
        if lab.controller.running:
            for session in lab.api.sessions():
                lab.api.delete(session["id"])
        fail_on_faults(lab)


def fail_on_faults(lab):
    if faults := lab.controller.new_faults():
        pytest.fail(f"{lab.controller.log} has {len(faults)} faults. The first:\n{faults[0]}", pytrace=False)
