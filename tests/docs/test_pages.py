"""The manual is current and whole."""

import re
from itertools import pairwise

import pytest

from docs.tools.references import renewed_pages
from monitor.alarms.kinds import ALARM_KINDS
from tests.support.manual import DOCS, MANUAL, PAGES, ROOT, anchors, links, name_of, tokens

_SOURCES = ("benchmarks", "deploy", "drivers", "examples", "firmware_sim", "fuzz", "monitor", "patchwatch")
_TEXT_SUFFIXES = {".py", ".h", ".ino", ".js", ".html", ".yaml", ".yml", ".conf", ".service", ".json"}


def test_the_references_say_what_the_code_does():
    stale = [page.name for page, text in renewed_pages().items() if page.read_text(encoding="utf-8") != text]
    assert not stale, f"{stale} are stale: renew them with `python -m docs.tools`"


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_every_link_leads_somewhere(page):
    broken = [(to, at) for to, at in links(page) if not to.exists() or (at and at not in anchors(to))]
    assert broken == []


@pytest.mark.parametrize("contents", [DOCS / "index.md", ROOT / "README.md"], ids=name_of)
def test_the_contents_list_every_page(contents):
    assert set(MANUAL) - {contents} - {to for to, _ in links(contents)} == set()


def test_the_pages_that_the_code_names_exist():
    files = [ROOT / "config.yaml", *(file for folder in _SOURCES for file in (ROOT / folder).rglob("*"))]
    texts = [file.read_text(encoding="utf-8") for file in files if file.suffix in _TEXT_SUFFIXES]
    named = {name for text in texts for name in re.findall(r"docs/[\w/-]+\.md", text)}
    assert named and {name for name in named if not (ROOT / name).exists()} == set()


def test_every_released_json_field_is_explained():
    pages = "".join((DOCS / "reference" / name).read_text("utf-8") for name in ("results.md", "http-api.md"))
    surface = (ROOT / "tests" / "released_surface.txt").read_text("utf-8")
    # The limits' keys are settings, which have a page of their own.
    fields = set(re.findall(r"^json .*(?<!limits_in_force)\.(\w+)$", surface, re.MULTILINE))
    assert fields and {field for field in fields if f"`{field}`" not in pages} == set()


def test_every_alarm_has_its_row():
    page = (DOCS / "reference" / "alarms.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^\| `(\w+)` \|", page, re.MULTILINE)) == set(ALARM_KINDS)


def test_no_table_holds_a_paragraph():
    pairs = (pair for page in MANUAL for pair in pairwise(tokens(page)))
    assert [
        cell.content for at, cell in pairs if at.type == "td_open" and len(cell.content.split()) > 25
    ] == []
