"""Helpers that read a command line as people type it."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any

from loco_hf.runs.recipe.layers import could_stand_alone
from loco_hf.spelling import did_you_mean


def parse_options(parser: argparse.ArgumentParser, argv: Sequence[str]) -> argparse.Namespace:
    """Parse `argv` with `parser`, reading `--a_b` as `--a-b` and suggesting a name for an unknown option."""
    known = re.findall(r"(?<![\w-])--\w[\w-]*(?:\.\w[\w-]*)?", parser.format_help())
    spelt = []
    for argument in argv:
        flag, equals, value = argument.partition("=")
        flag = flag.replace("_", "-")
        if flag.startswith("--") and not any(name.startswith(flag) for name in known):
            parser.error(f"unknown option {argument.partition('=')[0]}.{did_you_mean(flag, known)}")
        spelt.append(flag + equals + value if flag.startswith("--") else argument)
    return parser.parse_args(spelt)


def typed(parse: Callable[[str], Any]) -> Callable[[str], Any]:
    """Wrap `parse` for use as an argparse `type`, so that the message of its ValueError is shown.

    argparse drops the message of a ValueError, and keeps that of an ArgumentTypeError.
    """

    def parse_argument(text: str) -> Any:
        try:
            return parse(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse_argument


def split_overrides(argv: Sequence[str], options: Sequence[str]) -> tuple[list[str], list[str]]:
    """Split `argv` into the arguments for argparse, and the settings that override the recipe.

    The first list has the command's own `options` and the recipe's name, wherever that stands in `argv`.
    """
    own: list[str] = []
    overrides: list[str] = []
    values = []  # their places in `overrides`
    awaits_value = False
    for argument in argv:
        is_flag = argument.startswith("--")
        if argument in options or not (is_flag or awaits_value):
            own.append(argument)
        else:
            values += [] if is_flag else [len(overrides)]
            overrides.append(argument)
        awaits_value = is_flag and argument not in options and "=" not in argument
    if set(own) <= set(options) and not {"-h", "--help"} & set(own):
        # The recipe was taken for the value of a switch, as in `--overwrite_output_dir quickstart`.
        ranked = {place: could_stand_alone(overrides[place - 1], overrides[place]) for place in values}
        # With a model and data there may be no recipe, so only the name of a real one counts.
        flags = {argument.partition("=")[0].replace("-", "_").lstrip("_") for argument in overrides}
        complete = flags & {"data", "data.path"} and any(flag.startswith("model") for flag in flags)
        if max(ranked.values(), default=0) >= (3 if complete else 1):
            own.append(overrides.pop(max(ranked, key=ranked.__getitem__)))
    return own, overrides
