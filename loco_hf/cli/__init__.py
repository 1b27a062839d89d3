"""The `loco` command.

Each subcommand is a module or a package with a function `add_parser`, which registers the function to run.
"""

import argparse
import io
import os
import shlex
import signal
import sys
from collections.abc import Callable, Sequence
from importlib import metadata

from loco_hf.cli import doctor, evaluate, export, plan, report, train
from loco_hf.cli.arguments import parse_options
from loco_hf.cli.tables import printable
from loco_hf.errors import LoCoError
from loco_hf.spelling import did_you_mean


def main(argv: Sequence[str] | None = None) -> int:
    """Run the subcommand that `argv` names, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="loco",
        description="Train with low-bit gradient communication.",
        epilog="`loco run --help` says how to turn LoCo on in a script of your own.",
    )
    parser.add_argument("--version", action="version", version=f"loco-hf {_version()}")
    subparsers = parser.add_subparsers(title="commands", dest="command", required=True)
    for command in (train, export, evaluate, report, plan, doctor):
        command.add_parser(subparsers)
    argv = list(sys.argv[1:] if argv is None else argv)

    def run() -> int | None:
        name, *rest = argv or ["--"]
        if name == "train":  # Any recipe key is an option of `train`, so it sorts its own arguments.
            args = train.parse_arguments(subparsers.choices[name], rest)
        elif name in subparsers.choices:
            args = parse_options(subparsers.choices[name], rest)
        elif name == "run":
            return _explain_run(rest)
        elif hint := "" if name.startswith("-") else did_you_mean(name, subparsers.choices):
            parser.error(f"there is no command `{name}`.{hint}")
        else:
            args = parser.parse_args(argv)
        return args.run(args)

    return exit_status(run)


def _explain_run(arguments: list[str]) -> int:
    """Say how to run the user's own script with LoCo, which a launcher must start and `loco` cannot."""
    asks_for_help = arguments[:1] in (["-h"], ["--help"])
    program = shlex.join(arguments) if arguments and not asks_for_help else "SCRIPT [ARGS]"
    text = (
        "To run your own Trainer script with LoCo on, put `-m loco_hf.run` before it in your launch command:\n"
        f"  torchrun --nproc-per-node 2 -m loco_hf.run {program}\n"
        f"  accelerate launch -m loco_hf.run {program}\n"
        "To train without a script, use `loco train --model MODEL --data FILE`."
    )
    if not asks_for_help:
        raise LoCoError(f"`loco run` starts nothing. {text}")
    print(text)
    return 0


def exit_status(run: Callable[[], int | None]) -> int:
    """Run a command and return its exit status.

    An error that the user can fix is printed as one line, in place of a traceback.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A terminal's code page may lack a user's letters.
    try:
        status = run() or 0
        sys.stdout.flush()
        return status
    except LoCoError as error:
        print("loco: error: " + "\n".join(map(printable, str(error).split("\n"))), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 128 + signal.SIGINT
    except BrokenPipeError:  # As in `loco ... | head`; Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _version() -> str:
    try:
        return metadata.version("loco-hf")
    except metadata.PackageNotFoundError:
        return "(not installed)"
