"""One line for each record, whatever a user or a switch put into it."""

import logging
import sys


def escape(text: str) -> str:
    """`text` with line breaks, terminal escapes and every other unprintable character spelt out."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


class OneLine(logging.Formatter):
    """A traceback follows its record, indented, so that no line of it can pass for a record."""

    default_msec_format = "%s.%03d"

    def format(self, record: logging.LogRecord) -> str:
        lines = [f"{self.formatTime(record)} {record.levelname} {escape(record.getMessage())}"]
        if record.exc_info:
            lines += [f"    {escape(line)}" for line in self.formatException(record.exc_info).split("\n")]
        return "\n".join(lines)


def configure() -> None:
    """Format the handlers that the runtime has set up, or log to standard error if it has set up none."""
    root = logging.getLogger()
    if not root.handlers:
        root.addHandler(logging.StreamHandler(sys.stderr))
    for handler in root.handlers:
        if handler.formatter is None:  # One that has a formatter got it from --log-config-file.
            handler.setFormatter(OneLine())
    logging.captureWarnings(True)
