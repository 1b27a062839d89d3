"""`python -m loco_hf.doctor`: `loco doctor` for launchers, which start a module."""

import sys

from loco_hf import cli


def main() -> int:
    # DeepSpeed's launcher adds this option, and sets LOCAL_RANK too.
    given = [each for each in sys.argv[1:] if not each.startswith(("--local_rank=", "--local-rank="))]
    return cli.main(["doctor", *given])


if __name__ == "__main__":
    sys.exit(main())
