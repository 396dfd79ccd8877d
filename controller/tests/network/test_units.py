import pytest

from forestcast.errors import InvalidInput
from forestcast.network.names import check_name, quoted, suggest
from forestcast.network.units import parse_delay_ms, parse_dpid


@pytest.mark.parametrize(
    ("written", "delay_ms"),
    [(5, 5), ("5", 5), ("5ms", 5), ("5 MS", 5), ("1.2 s", 1200), ("0.07s", 70), ("250us", 0.25), ("250 µs", 0.25)],
)
def test_a_delay_may_have_a_unit(written, delay_ms):
    assert parse_delay_ms(written) == delay_ms


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (-1, "at least 0"),
        ("5 m", "expected a delay"),
        ("1,5", "write decimals with a point"),
        (True, "not true"),
        (float("nan"), "not nan"),
        (float("inf"), "at most"),
        (10**400, "a huge number"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_what_is_no_delay_is_refused(written, cause):
    with pytest.raises(InvalidInput, match=cause):
        parse_delay_ms(written)


@pytest.mark.parametrize("written", [26, 26.0, "026", "0x1a", "0X1A", "1a", "000000000000001a", "00:00:00:00:00:1a"])
def test_a_dpid_may_be_hexadecimal(written):
    assert parse_dpid(written) == 26


def test_sixteen_padded_digits_are_hexadecimal_as_switches_print_them():
    assert parse_dpid("0000000000000010") == 16


@pytest.mark.parametrize("written", [-1, 2**64, "0x", "s1", 1.5, 1e18, True])
def test_what_is_no_dpid_is_refused(written):
    with pytest.raises(InvalidInput, match="64-bit datapath id"):
        parse_dpid(written)


def test_names_that_look_the_same_are_the_same():
    assert check_name(" Zu\N{COMBINING DIAERESIS}rich\N{NO-BREAK SPACE}Nord ") == "Zürich Nord"


@pytest.mark.parametrize("name", ["", " ", "a\nb", "\x1b[31m", "a\N{ZERO WIDTH SPACE}", "x" * 129])
def test_a_name_is_short_and_printable(name):
    with pytest.raises(InvalidInput, match="name"):
        check_name(name)


@pytest.mark.parametrize(("typed", "meant"), [("zurich", "Zürich"), ("chicgo", "chicago"), ("delay", "delay_bound_ms")])
def test_a_typo_suggests_the_nearest_name(typed, meant):
    assert suggest(typed, ["chicago", "Zürich", "delay_bound_ms"]) == f" (did you mean '{meant}'?)"


def test_nothing_is_suggested_for_a_name_unlike_any():
    assert suggest("tokyo", ["chicago", "Zürich"]) == ""


def test_a_quoted_value_is_one_short_line():
    assert quoted("a\n" * 1000) == "'" + "a\\n" * 18 + "a\\..."
