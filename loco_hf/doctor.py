"""`python -m loco_hf.doctor`, the form of `loco doctor` for launchers that start a module."""

import sys

from loco_hf import cli


def main() -> int:
    """Run `loco doctor` with this process's arguments, and return its exit status."""
    # DeepSpeed's launcher adds this option, and sets LOCAL_RANK too.
    given = [each for each in sys.argv[1:] if not each.startswith(("--local_rank=", "--local-rank="))]
    return cli.main(["doctor", *given])


if __name__ == "__main__":
    sys.exit(main())
