"""`loco train --dry-run`, which shows a run's first example and its settings without training."""

import os
import sys
import textwrap

from loco_hf.cli.train.checks import check_with_libraries, read_data
from loco_hf.cli.train.messages import say
from loco_hf.errors import LoCoError
from loco_hf.runs.data.sources import find_sources
from loco_hf.runs.files.hub import HubError
from loco_hf.runs.recipe.defaults import without_defaults
from loco_hf.runs.recipe.recipe import Recipe
from loco_hf.runs.training import output

_OPEN, _CLOSE = "[[", "]]"
_LONGEST_PART = 1200


def dry_run(recipe: Recipe, count: int, picks: list[str]) -> int:
    """Check the run, and show its first example, the lines in `picks` and its settings, in that order.

    What only this machine lacks is a warning, since a recipe is often checked away from the cluster. The
    settings go to stdout and the rest to stderr, so that redirecting the output saves a recipe.
    """
    resolved = recipe.resolved(count)
    try:
        output.check_output(recipe)
    except LoCoError as error:
        say(f"Warning: {error}")
    try:
        _show_example(recipe, count)
    except HubError as error:
        say(f"Warning: {error}")
    for line in picks:
        say(line)
    if not sys.stdout.isatty():
        print(output.as_yaml(resolved), end="")
    elif not picks:  # A long listing would scroll the example off the screen.
        say("The settings that differ from the defaults; add `> FILE` to save them all as a recipe:")
        print(output.as_yaml(without_defaults(resolved), compact=True), end="")
    return 0


def _show_example(recipe: Recipe, count: int) -> None:
    sources = find_sources(recipe.data)
    tokenizer = check_with_libraries(recipe, count, say)

    from loco_hf.runs.data.loading import first_sequence
    from loco_hf.runs.data.tokens import decode_parts

    if any(source and source.on_hub for source in sources):
        say("The data is on the Hub, so only its first rows are read.")
        first = first_sequence(sources[0], tokenizer)
    else:
        data = read_data(recipe, tokenizer, say)[1]
        for line in f"Data: {data.summary}".split("\n"):
            say(line)
        first = data.first()
    colour = sys.stderr.isatty() and not os.environ.get("NO_COLOR")
    print(preview(decode_parts(first, tokenizer), colour), file=sys.stderr)


def preview(parts: list[tuple[str, bool]], colour: bool) -> str:
    """Return an example as text, with the parts that are trained on in brackets.

    Each of `parts` is a stretch of text, and whether it is in the loss.
    """
    start, end = (f"\x1b[32m{_OPEN}", f"{_CLOSE}\x1b[0m") if colour else (_OPEN, _CLOSE)
    text = "".join(f"{start}{_shown(part)}{end}" if trained else _shown(part) for part, trained in parts)
    return f"The first example, with what is trained on in {_OPEN} {_CLOSE}:\n" + textwrap.indent(text, "  ")


def _shown(part: str) -> str:
    if len(part) > _LONGEST_PART:
        half = _LONGEST_PART // 2 - 50
        part = f"{part[:half]} ... ({len(part) - 2 * half:,} more characters) ... {part[-half:]}"
    # Escaped, so that the user sees them and the terminal does not obey them.
    return "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in part)
