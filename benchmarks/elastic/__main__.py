"""Measure runs that lose nodes.

    python -m benchmarks.elastic {restart,kills,cost} [--output FOLDER]

`restart` needs torchft, and `cost` needs root for its link. What --output already holds is not run again.
"""

import argparse
import multiprocessing
import os
import tempfile
from pathlib import Path

import torch

from benchmarks.elastic import cost, kills, restart, script
from benchmarks.elastic.results import FOLDER, Results
from benchmarks.loss import task

RESTARTS, RUNS_WITH_KILLS, CONTROLS = 3, 20, 4
# In this order, a drift of the machine's speed cancels.
COST_ORDER = (False, True, True, False)


def main():
    """Run what is missing of one measurement, and print its figures."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("measurement", choices=("restart", "kills", "cost"))
    parser.add_argument("--output", type=Path, default=FOLDER, help="by default the recorded results")
    arguments = parser.parse_args()
    results, kind = Results(arguments.output), arguments.measurement
    done = len(results.read(kind))
    os.environ.update(OMP_NUM_THREADS="1", TOKENIZERS_PARALLELISM="false")
    torch.set_num_threads(1)
    multiprocessing.set_forkserver_preload(
        [kills.__name__, "loco_hf.recovery", "loco_hf.codec.numba.backend"]
    )
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        torch.save(task.tokens(), root / script.TOKENS_NAME)
        if kind == "restart":
            for seed in range(done, RESTARTS):
                results.add(kind, parts=restart.ours(root, seed), torchft=restart.torchft(root, seed))
        elif kind == "kills":
            for seed in range(done, RUNS_WITH_KILLS):
                results.add(kind, seed=seed, **kills.measure(root, seed))
            for seed in range(len(results.read("control")), CONTROLS):
                results.add("control", seed=seed, **kills.measure(root, seed, kills.without_state))
        else:
            for elastic in COST_ORDER[done:]:
                cost.measure(results, elastic)
    print(getattr(results, f"{kind}_table")())


if __name__ == "__main__":
    main()
