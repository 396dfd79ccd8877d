"""What may be a name, and which name a typo was meant to be."""

import difflib
import itertools
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from forestcast.errors import InvalidInput

MAX_NAME_LENGTH = 128
_MAX_COMPARED = 20_000
_MAX_LISTED = 5
_MIN_SLIP_LENGTH = 3
_JOINERS = {0x200C: None, 0x200D: None}  # Invisible, but part of Persian and Indic spelling.
_MARK = r"[\s.,;:!?'\"`_\-\u00b4\u200c\u200d\u2010-\u201f\u3001\u3002]"
_PUNCTUATION = re.compile(rf"(?<![0-9])(?!^-[0-9]){_MARK}++|{_MARK}++(?![0-9])")
"""Between digits it counts: s1-11 is not s11-1."""
_LATIN_TWINS = str.maketrans(
    "\u0430\u0441\u0435\u0456\u043e\u0440\u0445\u0443\u03bf"
    "\u0410\u0412\u0421\u0415\u041d\u041a\u041c\u041e\u0420\u0422\u0425",
    "aceiopxyoABCEHKMOPTX",
)
"""Cyrillic and Greek letters that look like Latin ones."""


def check_name(name: str) -> str:
    """Return `name` trimmed and in NFC, so that names which look the same are the same.

    Raises InvalidInput if it is empty, too long, or holds a character that cannot be printed.
    """
    if len(name) > MAX_NAME_LENGTH:
        raise InvalidInput(f"a name has at most {MAX_NAME_LENGTH} characters, and {quoted(name)} has {len(name)}")
    if type(name) is str and name.isascii() and name.isalnum():
        return sys.intern(name)
    clean = unicodedata.normalize("NFC", str(name).replace("\N{NO-BREAK SPACE}", " ").strip(" \t"))
    if not clean:
        raise InvalidInput("a name cannot be empty")
    if not clean.isprintable() and not clean.translate(_JOINERS).isprintable():
        raise InvalidInput(f"the name {quoted(name)} holds a character that cannot be printed")
    return clean


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` most resembles, ignoring case and accents, if any is close."""
    folded = {_fold(other): other for other in itertools.islice(known, _MAX_COMPARED)}
    wanted = _fold(name[:MAX_NAME_LENGTH])
    matches = difflib.get_close_matches(wanted, folded, n=1) or [key for key in folded if key.startswith(wanted + "_")]
    return folded[matches[0]] if matches else None


def lookalikes(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Pairs that differ only in punctuation, spaces, accents, width, script or, unless they are short, case.

    >>> list(lookalikes(["Paris", "Paris.", "s11", "s1-1", "New York", "new_york"]))
    [('Paris.', 'Paris'), ('new_york', 'New York')]
    """
    first: dict[str, str] = {}
    for name in names:
        bare = _PUNCTUATION.sub("", name if name.isascii() else _unaccented(name).translate(_LATIN_TWINS))
        if (
            bare
            and (other := first.setdefault(bare if len(bare) < _MIN_SLIP_LENGTH else bare.casefold(), name)) != name
        ):
            yield name, other


def slips(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Pairs that differ by one letter more, or by two letters swapped. Short names and digits never do.

    >>> set(slips(["fra", "fraa", "s1", "s11", "leaf-a", "leaf-b"]))
    {('fraa', 'fra')}
    """
    folded = {name.lower(): name for name in names if len(name) >= _MIN_SLIP_LENGTH}
    for text, name in folded.items():
        for at in (at for at, letter in enumerate(text) if letter.isalpha()):
            before, letter, following, rest = text[:at], text[at], text[at + 1 : at + 2], text[at + 2 :]
            swapped = before + following + letter + rest if following.isalpha() else text
            for variant in (before + following + rest, swapped):
                if variant != text and variant in folded:
                    yield name, folded[variant]


def suggest(name: str, known: Iterable[str]) -> str:
    """Text to append to an error: ` (did you mean 'x'?)`, or nothing."""
    match = nearest(name, known)
    return "" if match is None else f" (did you mean {quoted(match)}?)"


def suggest_or_list(name: str, known: Sequence[str]) -> str:
    """As `suggest`, but with a few of the known names where none is close."""
    return suggest(name, known) or (f" (known names: {first_few(known)})" if known else "")


def first_few(names: Sequence[str]) -> str:
    """A list of bounded length.

    >>> first_few("abcdefg")
    'a, b, c, d, e and 2 more'
    """
    more = len(names) - _MAX_LISTED
    return ", ".join(names[:_MAX_LISTED]) + (f" and {more} more" if more > 0 else "")


def quoted(value: object) -> str:
    """A user's value as an error shows it: on one line, escaped and of bounded length."""
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, int) and value.bit_length() > 128:
        return "a huge number"
    text = repr(value[:61] if isinstance(value, str) else value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def _fold(name: str) -> str:
    return name.lower() if name.isascii() else _unaccented(name.casefold())


def _unaccented(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
