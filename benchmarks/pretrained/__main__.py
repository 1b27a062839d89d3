"""Fine-tune pretrained models on two CPU ranks with and without LoCo, and compare their held-out loss.

    python -m benchmarks.pretrained [TASK ...] [--output FILE]

Runs that are in the file already are not run again. The curves are drawn beside it.
"""

import argparse
import contextlib
import io
import logging
import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import torch
import torch.distributed as dist
import transformers
from tqdm import tqdm

from benchmarks.pretrained import results as suite
from benchmarks.pretrained.tasks import TASKS
from benchmarks.pretrained.training import RANKS, adam_distances, train


def run_missing(results, missing):
    """Run each `(task, setting, seed)` on this rank, and on the first record it."""
    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    # Each run would announce itself, and some controls are meant to earn a warning.
    logging.getLogger("loco_hf").setLevel(logging.ERROR)
    dist.init_process_group("gloo", timeout=timedelta(minutes=30))
    bar = tqdm(missing, unit="run", disable=dist.get_rank() != 0)
    for task, setting, seed in bar:
        bar.set_description(f"{task}, {setting}")
        with contextlib.redirect_stdout(io.StringIO()):
            if setting == suite.DISTANCES:
                figures = {"replayed": adam_distances(TASKS[task], suite.REPLAYED, seed)}
            else:
                figures = train(TASKS[task], suite.SETTINGS[setting], seed)
        if dist.get_rank() == 0:
            results.add(task, setting, seed, figures)
    dist.destroy_process_group()


def main():
    """Start the ranks if any run is missing. Then print the tables and draw the curves."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tasks", nargs="*", metavar="TASK", help=f"any of {', '.join(TASKS)}; all by default")
    parser.add_argument("--output", type=Path, default=Path("outputs/pretrained.jsonl"))
    args = parser.parse_args()
    if unknown := set(args.tasks) - set(TASKS):
        parser.error(f"unknown tasks {sorted(unknown)}; choose from {list(TASKS)}")
    results = suite.Results(args.output)
    planned = [(task, *run) for task in args.tasks or TASKS for run in suite.planned_runs(task)]
    missing = [run for run in planned if run not in results.rows]
    if "RANK" in os.environ:
        return run_missing(results, missing)
    if missing:
        launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={RANKS}"]
        ranks = subprocess.run(
            [*launch, "-m", __package__, *sys.argv[1:]], env=os.environ | {"OMP_NUM_THREADS": "1"}
        )
        if ranks.returncode:
            return ranks.returncode
    results, picture = suite.Results(args.output), args.output.with_suffix(".png")
    suite.draw_curves(results, picture)
    return print(
        *suite.tables(results), suite.local_table(results), f"The curves are in {picture}.", sep="\n\n"
    )


if __name__ == "__main__":
    sys.exit(main())
