import re
from urllib.parse import unquote, urlsplit

import pytest

from tests.docs.pages import PAGES, anchors, links, name
from tests.workers import ROOT

SOURCES = ("loco_hf", "benchmarks", "examples", "recipes", "evaluation")


def leads_somewhere(start, link):
    parts = urlsplit(link)
    target = start.parent / unquote(parts.path) if parts.path else start
    return target.exists() and (not parts.fragment or parts.fragment in anchors(target))


def relative_links(page):
    return [link for link in links(page) if not urlsplit(link).scheme]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    assert [link for link in relative_links(page) if not leads_somewhere(page, link)] == []


def test_a_missing_file_or_heading_is_seen(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# `a_b=4`, Or Not\n| x |\n|---|\n| [a](#a_b4-or-not) [b](page.md#other) ![c](c.png) |\n")
    assert [leads_somewhere(page, link) for link in links(page)] == [True, False, False]


def test_the_readme_links_to_every_page():
    linked = {ROOT / urlsplit(link).path for link in relative_links(PAGES[0])}
    assert [name(page) for page in PAGES[1:] if page not in linked] == []


def test_the_pages_that_the_source_names_exist():
    files = [
        file for folder in SOURCES for kind in ("*.py", "*.yaml") for file in (ROOT / folder).rglob(kind)
    ]
    named = {
        (name(file), link)
        for file in files
        for link in re.findall(r"docs/[\w/-]+\.md(?:#[\w-]+)?", file.read_text(encoding="utf-8"))
    }
    assert named
    assert [(file, link) for file, link in named if not leads_somewhere(PAGES[0], link)] == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_paths_that_a_page_names_exist(page):
    text = page.read_text(encoding="utf-8")
    paths = re.findall(rf"(?<![\w/.])(?:tests|{'|'.join(SOURCES)})/[\w/.-]*\.(?:py|yaml)\b", text)
    assert [path for path in paths if not (ROOT / path).exists()] == []
