"""`loco doctor`, which measures this cluster and checks LoCo on it."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

from loco_hf.cli.arguments import typed
from loco_hf.cli.doctor.text import ReportPrinter
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.runs.cost.inputs import parse_seconds
from loco_hf.runs.doctor import effort, ranks
from loco_hf.runs.doctor.results import Report
from loco_hf.runs.recipe.recipe import Machines
from loco_hf.runs.training import launcher
from loco_hf.runs.training.launched import dropped_by_accelerate
from loco_hf.runs.training.pauses import pause

STANDARD_OUTPUT = "-"
LONGEST_TIMEOUT = 86400


def add_parser(subparsers: Any) -> None:
    """Register `loco doctor` and its options."""
    parser = subparsers.add_parser(
        "doctor",
        help="measure this cluster, and check LoCo on it",
        description="Measure the links, check the kernels and each mode against training without LoCo, and name "
        "the setting to use. Without a launcher, it starts a process for each GPU, or two on the CPU. "
        "It needs no model and no download.",
        epilog="on several nodes: torchrun --nnodes 2 --nproc-per-node 8 ... -m loco_hf.doctor",
    )
    add = parser.add_argument
    add(
        "--json",
        nargs="?",
        const=STANDARD_OUTPUT,
        metavar="FILE",
        help="write the report there, or to stdout",
    )
    add(
        "--quick",
        action="store_true",
        help="the same checks on the smallest model, with rough rates and times",
    )
    add(
        "--timeout",
        type=typed(parse_seconds),
        default=120.0,
        metavar="TIME",
        help="give up if a stage takes longer (default: 120s)",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Run as one rank if a launcher started this process, or else start ranks on this machine.

    Returns 0 if every check passed, and 1 otherwise.
    """
    try:
        config = LoCoConfig.from_env()
    except ValueError as error:
        raise LoCoError(str(error)) from None
    if args.timeout > LONGEST_TIMEOUT:
        raise LoCoError(f"--timeout may be {LONGEST_TIMEOUT} s at most.")
    if ranks.is_launched():
        return _run_as_rank(args, config)
    if dropped_by_accelerate():
        raise LoCoError("`accelerate launch` starts one process for MULTI_CPU, not several. Use torchrun.")
    _JsonWriter(args.json if args.json != STANDARD_OUTPUT else None).write(Report(), last=False)
    with pause("Loading torch", lambda line: print(line, file=sys.stderr)):
        count = max(ranks.gpu_count(), 2)
    options = [
        f"--timeout={args.timeout}",
        *["--quick"] * args.quick,
        *[f"--json={args.json}"] * bool(args.json),
    ]
    try:
        return launcher.start_workers("loco_hf.doctor", options, Machines(), count)
    except launcher.WorkerFailed as failure:
        if failure.status != 1:  # With that status, the worker has said why.
            raise
        return 1


def _run_as_rank(args: argparse.Namespace, config: LoCoConfig) -> int:
    """Run the doctor's stages as one rank, of which only the first prints the report."""
    launcher.stop_with_launcher()
    first = os.environ["RANK"] == "0"
    json = _JsonWriter(args.json, writes=first)
    json.write(Report(), last=False)
    printer = ReportPrinter(sys.stdout)

    def publish(report: Report, last: bool) -> None:
        if first:
            printer.print_new(report, last)
            json.write(report, last)
        elif last and report.unfinished:  # The first rank may never hear of it.
            ReportPrinter(sys.stderr).print_problems(report)

    from loco_hf.runs.doctor.examination import Examination

    report = Examination(config, effort.QUICK if args.quick else effort.FULL, args.timeout, publish).run()
    if report.unfinished:
        sys.stdout.flush()
        # An orderly exit would wait for the collective that was left.
        os._exit(1)
    return 0 if report.passed else 1


class _JsonWriter:
    """A writer of the JSON report, to a file or to standard output.

    A file is rewritten at each stage, so that it holds what was found even if the process is killed.
    """

    def __init__(self, target: str | None, writes: bool = True) -> None:
        self._target: int | Path | None = Path(os.path.expanduser(target)) if target else None
        if target == STANDARD_OUTPUT:
            # Whatever else is printed, by us or by a backend, goes to stderr.
            self._target = os.dup(1)
            os.dup2(2, 1)
        if not writes:
            self._target = None

    def write(self, report: Report, last: bool) -> None:
        """Write the report. A pipe or a terminal gets only the last one."""
        target = self._target
        if target is None:
            return
        try:
            if isinstance(target, Path):
                target.parent.mkdir(parents=True, exist_ok=True)
            is_stream = isinstance(target, int) or target.is_fifo() or target.is_char_device()
            if last or not is_stream:
                with open(target, "w", encoding="utf-8") as file:
                    file.write(report.as_json())
        except OSError as error:
            self._target = None
            raise LoCoError(f"Cannot write {target}: {error.strerror}. Choose another --json.") from None
