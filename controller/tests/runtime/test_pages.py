"""The pages lead to what exists."""

import re
from pathlib import Path

import pytest

import forestcast

ROOT = Path(__file__).parents[3]
PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_has_a_target(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)


def test_contributing_names_real_files():
    files = [path.as_posix() for path in (ROOT / "controller").rglob("*.py")]
    for name in set(re.findall(r"`([a-z_/]+\.py)`", (ROOT / "CONTRIBUTING.md").read_text("utf-8"))):
        assert any(path.endswith(f"/{name}") for path in files), name


def test_every_exported_name_is_called_public():
    assert set(forestcast.__all__) <= set(re.findall(r"(\w+)`", (ROOT / "docs/python.md").read_text("utf-8")))
