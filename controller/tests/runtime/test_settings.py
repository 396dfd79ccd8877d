import codecs
import re
from pathlib import Path

import pytest

from forestcast.errors import InvalidInput
from forestcast.settings import GROUPS, known_settings, load_settings

MANUAL = Path(__file__).parents[3] / "docs" / "settings.md"


@pytest.fixture
def load(tmp_path):
    def load(content="", flags=None, **environment):
        path = tmp_path / "forestcast.conf"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        variables = {f"FORESTCAST_{name}": text for name, text in environment.items()}
        return load_settings([str(path)], variables, flags or {})

    return load


def test_the_defaults_need_no_file():
    settings = load_settings([], {"XDG_STATE_HOME": "/var/x"}, {"api_port": None})
    assert (settings.api.host, settings.api.port, settings.network) == ("127.0.0.1", 8080, None)
    assert settings.state_dir == Path("/var/x/forestcast")


def test_flags_win_over_variables_and_variables_over_files(load):
    text = "[forestcast]\napi_port = 1\nmisses = 1\nhistory_length = 1\n"
    settings = load(text, {"api_port": 3}, API_PORT="2", MISSES="2")
    assert (settings.api.port, settings.timing.misses, settings.policy.history_length) == (3, 2, 1)


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_a_file_is_read_as_it_was_saved(load, tmp_path, mark, encoding):
    lines = [
        "[DEFAULT]",
        "ofp_listen_host = ::1",
        "[Forestcast]",
        "; Réglages",
        "  State-Dir: état  # beside this file",
        'FORESTCAST_API_TOKEN = "a#b;c=d%" ; quoted',
        "api_allowed_hosts = a.example, b.example",
        "network = geant",
    ]
    settings = load(mark + "\r\n".join(lines).encode(encoding))
    assert (settings.state_dir, settings.network) == (tmp_path / "état", "geant")
    assert (settings.api.token, settings.api.allowed_hosts) == ("a#b;c=d%", ("a.example", "b.example"))


def test_times_may_carry_a_unit(load):
    policy = load(HEADROOM_MS="0.002 s", DRAIN_S="250ms", RETRY_S="1.5").policy
    assert (policy.headroom_ms, policy.drain_s, policy.retry_s) == (2, 0.25, 1.5)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[forestcast]\n\nheadrom_ms = 1", r"line 3: no setting .headrom_ms.*headroom_ms"),
        ("[forestcast]\nmisses = 1\n[x]\n[forestcast]\nMISSES = 2", "line 5: misses is already set on line 2"),
        ("[forestcast]\nmisses = many", "line 2: misses: .*many"),
        ("[forestcast]\nofp_listen_host = ::", r"line 2: .*go in \[DEFAULT\]"),
        ("[forestcats]\nmisses = 1", r"line 2: misses belongs in the section \[forestcast\]"),
        ("[DEFAULT]\napi_token = x", r"line 2: api_token belongs in the section \[forestcast\]"),
        ("misses = 1", "line 1: a setting must follow a section heading"),
        ("[forestcast]\nmisses", "line 2: expected 'name = value'"),
    ],
)
def test_a_mistake_in_a_file_gives_its_place(load, text, message):
    with pytest.raises(InvalidInput, match=rf"forestcast\.conf, {message}"):
        load(text)


@pytest.mark.parametrize("text", ["-1", "nan", "inf", "1e999", "x", "5 parsecs", "1e12"])
def test_no_number_accepts_nonsense(text):
    for name, (_, _, kind) in known_settings().items():
        if kind in (int, float):
            with pytest.raises(InvalidInput, match=f"^FORESTCAST_{name.upper()}: "):
                load_settings([], {f"FORESTCAST_{name.upper()}": text}, {})


def test_a_mistyped_variable_cannot_leave_the_api_without_its_token(load):
    with pytest.raises(InvalidInput, match="did you mean FORESTCAST_API_TOKEN"):
        load(API_TOKN="secret")


def test_variables_of_the_client_and_of_kubernetes_are_no_error(load, caplog):
    assert load(URL="http://x", CA_FILE="ca.pem") == load()
    assert caplog.text == ""
    assert load(PORT="tcp://10.0.0.1:8080", SERVICE_HOST="10.0.0.1") == load()
    assert "FORESTCAST_PORT is not a setting" in caplog.text


def test_the_token_is_never_shown(load):
    assert "secret" not in repr(load(API_TOKEN="secret"))


def test_no_two_groups_share_a_name():
    assert len(known_settings()) == 2 + sum(len(kind.__dataclass_fields__) for kind in GROUPS.values())


def test_ranges_of_ids_are_read_with_both_ends(load):
    settings = load(TAG_RANGE="100 - 199", GROUP_ID_RANGE="0x10-0xFF")
    assert (settings.policy.tag_range, settings.openflow.group_id_range) == (range(100, 200), range(16, 256))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        *(("TAG_RANGE", text) for text in ("100", "200-100", "0-100", "100-110", "4000-4095", "a-b")),
        ("GROUP_ID_RANGE", "1-0xffffffff"),
    ],
)
def test_an_unusable_range_is_refused_by_its_name(load, name, text):
    with pytest.raises(InvalidInput, match=f"(?i){name}"):
        load(**{name: text})


def test_the_manual_gives_every_setting_with_its_default():
    stated = dict(re.findall(r"^\| `([a-z_]+)` \| `?([^|`]*?)`? \|", MANUAL.read_text(), re.MULTILINE))
    assert stated.keys() == known_settings().keys()
    variables = {f"FORESTCAST_{name.upper()}": text for name, text in stated.items() if text != "none"}
    assert load_settings([], variables, {}) == load_settings([], {}, {})
