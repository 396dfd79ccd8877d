import doctest
import importlib

import pytest


@pytest.mark.parametrize("name", ["", ".network.load", ".network.names", ".planning.request"])
def test_the_examples_in_docstrings_hold(name):
    outcome = doctest.testmod(importlib.import_module(f"forestcast{name}"))
    assert outcome.attempted and not outcome.failed
