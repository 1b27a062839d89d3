"""The manual's commands and snippets, taken from its pages. `examples.py` lists them."""

import pytest

from tests.docs import pages
from tests.docs.examples import EXAMPLES, blocks, is_in, keys_of, run_block
from tests.docs.pages import Example
from tests.docs.parsing import parse
from tests.workers import ON_GPU


@pytest.mark.parametrize("page", pages.GUIDES, ids=pages.name)
def test_every_example_is_listed_once(page):
    found = [(each.text, keys_of(page, each)) for block in pages.blocks(page).values() for each in block]
    assert [pair for pair in found if len(pair[1]) != 1] == [], "give each one key in tests/docs/examples.py"
    assert sorted(keys[0] for _, keys in found) == sorted(EXAMPLES.get(pages.name(page), ()))


def test_every_listed_page_is_a_guide():
    assert set(EXAMPLES) <= set(map(pages.name, pages.GUIDES))


def parsable():
    """All of the guides' examples, and the other pages' `loco` commands."""
    for page in pages.PAGES:
        for line, examples in pages.blocks(page).items():
            if ours := [each for each in examples if page in pages.GUIDES or each.text.startswith("loco ")]:
                yield pytest.param(ours, id=f"{page.name}:{line}")


@pytest.mark.parametrize("examples", list(parsable()))
def test_it_parses(examples, tmp_path):
    for example in examples:
        parse(example, tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(ON_GPU, reason="these place several nodes on one machine")
@pytest.mark.parametrize("runs", list(blocks(frameworks=False)))
def test_it_runs(runs, tmp_path):
    run_block(runs, tmp_path)


@pytest.mark.parametrize(
    ("language", "text"),
    [
        ("sh", "loco plan 7B --bandwith 1Gbit --compute 1s"),
        ("sh", "loco train quickstart --loco.bits 5"),
        ("sh", "torchrun --nproc-per-node 2 -m loco_hf.doctor --quik"),
        ("sh", "torchrun --nproc-per-node 2 -m loco_hf.launch train.py"),
        ("sh", "LOCO_BIT=2 torchrun train.py"),
        ("sh", "make dmeo"),
        ("sh", 'pip install ".[gpu]"'),
        ("python", "LoCoConfig(bits=5)"),
        ("python", "from loco_hf.integrations.lightning import Callback4"),
        ("yaml", "extends: quickstart\nlearning_rat: 1"),
    ],
)
def test_a_wrong_example_is_seen(language, text, tmp_path):
    with pytest.raises((Exception, SystemExit)):
        parse(Example(language, text), tmp_path)


def test_wrong_output_is_seen():
    assert is_in("a ... 4 bits", "a\nb 4  bits") and not is_in("a ... 4 bits", "4 bits a 8 bits")
