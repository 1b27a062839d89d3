"""Reading the manual: its links, its anchors and its examples."""

import re
from collections import Counter
from dataclasses import dataclass

from markdown_it import MarkdownIt

from tests.workers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
GUIDES = [page for page in PAGES if page.parent.name == "guides" or page.parent == ROOT]


@dataclass(frozen=True)
class Example:
    """One command, or a whole block of anything else. `shown` is the output that the page gives for it."""

    language: str
    text: str
    shown: str = ""


def name(page):
    return page.relative_to(ROOT).as_posix()


def _tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text(encoding="utf-8"))


def links(page):
    inline = [child for token in _tokens(page) for child in token.children or ()]
    return [
        each.attrs.get("href") or each.attrs["src"] for each in inline if each.type in ("link_open", "image")
    ]


def anchors(page):
    """As GitHub makes them from the headings."""
    tokens, seen, found = _tokens(page), Counter(), set()
    for index, token in enumerate(tokens):
        if token.type == "heading_open":
            title = "".join(child.content for child in tokens[index + 1].children)
            anchor = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
            found.add(f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor)
            seen[anchor] += 1
    return found


def blocks(page):
    """Each code block's examples, by the block's line."""
    code = [token for token in _tokens(page) if token.type in ("fence", "code_block")]
    return {token.map[0] + 1: _examples(token.info.strip(), token.content) for token in code}


def commands(script):
    lines = (line.strip() for line in re.sub(r"\\\n\s*", "", script).splitlines())
    return [line for line in lines if line and not line.startswith("#")]


def _examples(language, text):
    if language == "console":
        sessions = re.split(r"^\$ ", re.sub(r"\\\n\s*", "", text), flags=re.MULTILINE)[1:]
        return [Example("sh", *each.split("\n", 1)) for each in sessions] or [Example(language, text)]
    if language in ("sh", "bash"):
        return (
            [Example("script", text)] if text.startswith("#!") else [Example("sh", c) for c in commands(text)]
        )
    return [Example(language, text)]
