import logging

from forestcast.logs import OneLine


def test_no_text_can_pass_for_a_record_of_its_own():
    forged = "tv\n2026-01-01 ERROR forged\x1b[2J\u2028é"
    record = logging.makeLogRecord({"msg": "host %s", "args": (forged,), "levelname": "INFO"})
    record.exc_info = ValueError, ValueError(forged), None
    first, *trace = OneLine().format(record).splitlines()
    assert first.endswith(r"INFO host tv\n2026-01-01 ERROR forged\x1b[2J\u2028é")
    assert [line[:4] for line in trace] == ["    ", "    "]
