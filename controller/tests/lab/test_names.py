import re

from hypothesis import example, given, settings
from hypothesis import strategies as st

from forestcast.lab.names import RESERVED, device_name, safe_names


@settings(derandomize=True, deadline=None, max_examples=100)
@given(st.lists(st.text(min_size=1, max_size=30), unique=True, max_size=20))
@example(["lo", "a b", "a_b", "a-b", "a_b_2", "東京", "大阪", "-rf", "$(id)", "x" * 20, "x" * 21, "010"])
def test_every_name_gets_a_distinct_one_that_is_safe_for_a_device_and_a_shell(names):
    safe = safe_names(names)

    assert len(set(safe.values()) - RESERVED) == len(names)
    assert all(re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,14}", name) for name in safe.values())
    devices = [device_name(name, index, port) for index, name in enumerate(safe.values()) for port in (1, 65279)]
    assert len(set(devices)) == len(devices)
    assert all(len(device) <= 15 for device in devices)


def test_a_safe_name_is_kept_even_if_another_would_become_it():
    assert safe_names(["São Paulo", "Sao_Paulo"]) == {"Sao_Paulo": "Sao_Paulo", "São Paulo": "Sao_Paulo_2"}
