"""The worker `python -m loco_hf.train RECIPE`, which `loco train`, `accelerate launch` or torchrun starts."""

import argparse
import sys

from loco_hf.cli import exit_status
from loco_hf.cli import train as command


def main() -> int:
    """Train in this process, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m loco_hf.train")
    command.configure(parser)

    def run() -> int:
        args = command.parse_arguments(parser, sys.argv[1:])
        return command.run(args) if args.dry_run else command.run_worker(args)

    return exit_status(run)


if __name__ == "__main__":
    sys.exit(main())
