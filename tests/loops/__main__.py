"""Search generated training loops for faults: `python -m tests.loops --minutes 60`."""

import argparse
import importlib.util
import itertools
import random
import sys
import time
from collections import Counter

import tests.conftest  # noqa: F401 (sets the environment before torch is imported)
from tests.loops.programs import LOCAL_WRAPPERS, TORCH_WRAPPERS, ZERO_WRAPPERS, draw
from tests.loops.search import search
from tests.workers import preload

SEEDS_AT_A_TIME = 60


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=60)
    parser.add_argument(
        "--first", type=int, default=random.randrange(10**9), help="the first seed; by default a fresh one"
    )
    parser.add_argument("--seeds", type=int, nargs="+", help="run only these")
    parser.add_argument("--local", action="store_true", help="draw programs with local steps")
    options = parser.parse_args()
    if not options.local and not importlib.util.find_spec("deepspeed"):
        sys.exit("DeepSpeed is not installed, and a seed's program depends on it. Run `make loops`.")
    preload(
        "tests.loops.search",
        "tests.loops.local_loop" if options.local else "tests.loops.zero_loop",
        "tests.loops.torch_loop",
    )
    wrappers = LOCAL_WRAPPERS if options.local else TORCH_WRAPPERS + ZERO_WRAPPERS
    deadline = time.monotonic() + 60 * options.minutes
    batches = (
        range(first, first + SEEDS_AT_A_TIME) for first in itertools.count(options.first, SEEDS_AT_A_TIME)
    )
    counts, failures = Counter(), 0
    for seeds in [options.seeds] if options.seeds else batches:
        for seed, problems in search(seeds, wrappers).items():
            print(draw(seed, wrappers), *(f"  {each}" for each in problems[:4]), "", sep="\n")
            failures += 1
        counts.update(draw(seed, wrappers).wrapper for seed in seeds)
        print(f"up to seed {seeds[-1]}: {failures} of {counts.total()} failed; {dict(counts)}", flush=True)
        if time.monotonic() > deadline:
            break
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
