"""Time real training with LoCo and its peers, and write the data, the tables and a plot.

    python -m benchmarks.run                        two hosts on this machine, on shaped links; needs root
    torchrun --nproc-per-node 2 -m benchmarks.run   your own GPUs or cluster, on the links that it has

docs/measurements/speed.md has the method.
"""

import argparse
import contextlib
import dataclasses
import functools
import importlib.metadata
import math
import os
import platform
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from benchmarks import report
from benchmarks.speed import results
from benchmarks.speed.contenders import COMPARED, CONTENDERS, OVERLAPPED, WRAPPERS
from benchmarks.speed.hosts import RunFailed, measure_in_turns, threads_per_host
from benchmarks.speed.measure import Phase, measure
from benchmarks.speed.network import NoNamespaces, bytes_sent
from benchmarks.speed.workload import HEAD_WIDTH, Workload
from loco_hf.codec import select_backend

RATES = (1000.0, 300.0, 100.0)
# Steps on a slow link are long and even. Others are short and noisy, so they get more turns.
UNSHAPED_TURNS, FAST_TURNS, LATENCY_TURNS, OVERLAP_TURNS = 5, 3, 5, 5
FAST_MBIT = 300
TEN_TIMES_CONTENDERS = ("fsdp2", "fsdp2-loco", "full", "full-loco-w4", "ddp", "ddp-loco")
LATENCY_CONTENDERS = (
    "full",
    "full-loco-w4",
    "ddp-bf16",
    "ddp-powersgd",
    "ddp-loco",
    "zero2-loco-w4-auto",
    "zero3-loco-w4",
)
# Times --layers. Latency costs by the layer, so these models are deep and a quarter as wide.
DEPTHS = {results.LATENCY: 6, results.DEEP_LATENCY: 12}
ON_OWN_LINK = {results.OVERLAP, *DEPTHS}


def main(argv: list[str] | None = None) -> None:
    """Run the chosen parts of the benchmark, save their data, and write the report."""
    launched = "RANK" in os.environ
    args = _arguments(argv, launched)
    if launched:
        device = _join_launch()
        place = f"{dist.get_world_size()} ranks, {os.environ['LOCAL_WORLD_SIZE']} a node"

        def run(names: list[str], workload: Workload, phases: list[Phase]) -> list[dict[str, Any]]:
            return [measure(name, workload, phases, device, args.interface) for name in names]
    else:
        device, run, place = torch.device("cpu"), measure_in_turns, "two network namespaces"
    # Import the kernels now, so that the import counts as nobody's memory.
    select_backend("auto", device)
    threads = torch.get_num_threads() if launched else threads_per_host()
    setting = {"place": place, "threads_per_rank": threads, **_machine(device)}
    leading = not launched or dist.get_rank() == 0
    try:
        for part in args.parts:
            _run_part(part, args, run, setting, leading)
    except (NoNamespaces, RunFailed) as error:
        sys.exit(f"error: {error}")
    if launched:
        dist.destroy_process_group()
    if leading:
        report.write(args.output)


def _run_part(
    part: str, args: argparse.Namespace, run: Callable[..., Any], setting: dict[str, Any], leading: bool
) -> None:
    workload = Workload(args.width, args.layers, args.rows, args.length)
    names = args.contenders or COMPARED
    phases = [
        Phase(None, args.steps, UNSHAPED_TURNS),
        *(Phase(mbit, args.steps, FAST_TURNS if mbit >= FAST_MBIT else 1) for mbit in args.rates),
    ]
    if part == results.TEN_TIMES:
        workload = dataclasses.replace(workload, width=2 * args.width, layers=round(2.5 * args.layers))
        names, phases = args.contenders or list(TEN_TIMES_CONTENDERS), [Phase(None, args.steps)]
    if part == results.OVERLAP:
        # The limit comes from the unshaped step, so the rates take turns too.
        names = args.contenders or list(OVERLAPPED)
        phases = [Phase(mbit, args.steps) for mbit in (None, *args.rates)] * OVERLAP_TURNS
    if part in DEPTHS:
        width = HEAD_WIDTH * max(1, args.width // HEAD_WIDTH // 4)
        workload = dataclasses.replace(workload, width=width, layers=DEPTHS[part] * args.layers)
        names = args.contenders or list(LATENCY_CONTENDERS)
        phases = [Phase(None, args.steps, LATENCY_TURNS)]
        run = functools.partial(run, round_trips=(0, args.latency / 1e3))
    say = functools.partial(print, flush=True) if leading else lambda _: None
    if absent := [name for name in names if not CONTENDERS[name].available]:
        say(f"Skipping {', '.join(absent)}: deepspeed is not installed.")
    names = [name for name in dict.fromkeys(names) if name not in absent]
    groups = [[name for name in names if CONTENDERS[name].sharding == sharding] for sharding in WRAPPERS]
    runs = []
    for group in filter(None, groups):
        say(f"{part}: {', '.join(group)}")
        runs += run(group, workload, phases)
        if leading:
            results.save(args.output, part, {**setting, "workload": dataclasses.asdict(workload)}, runs)


def _arguments(argv: list[str] | None, launched: bool) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.run", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--output", type=Path, default=Path("outputs/benchmark"), help="default: %(default)s")
    add("--overwrite", action="store_true", help="replace results that are already there")
    add("--parts", nargs="+", choices=results.PARTS, help="default: all; under torchrun, the first two")
    add("--contenders", nargs="+", choices=CONTENDERS, metavar="NAME", help=", ".join(CONTENDERS))
    add("--rates", nargs="*", type=_positive(float), metavar="MBIT", help="default: 1000 300 100")
    add(
        "--latency",
        type=_positive(float),
        default=40,
        metavar="MS",
        help="a round trip; default: %(default)s",
    )
    add("--steps", type=_positive(int), default=3, help="timed steps at each rate; five times that unshaped")
    add("--interface", help="under torchrun, the network interface whose bytes to count")
    for field in dataclasses.fields(Workload):
        add(f"--{field.name}", type=_positive(int), default=field.default, help="default: %(default)s")
    args = parser.parse_args(argv)

    if args.width % HEAD_WIDTH or args.length < 2:
        parser.error(f"--width must be a multiple of {HEAD_WIDTH}, and --length at least 2")
    if args.parts is None:
        args.parts = [part for part in results.PARTS if not (launched and part in ON_OWN_LINK)]
    if launched and ON_OWN_LINK & set(args.parts):
        parser.error(
            "only the benchmark's own link can be given a rate or a latency. Run those parts without torchrun"
        )
    if launched and args.rates:
        parser.error("--rates shapes only the benchmark's own link. Leave it out, or run without torchrun")
    if launched and int(os.environ["WORLD_SIZE"]) < 2:
        parser.error("one process sends nothing. Start at least two")
    if args.interface:
        if not launched:
            parser.error("--interface is for runs under torchrun")
        try:
            bytes_sent(args.interface)
        except ValueError as error:
            parser.error(str(error))
    if args.rates is None:
        args.rates = () if launched else RATES
    taken = [path for part in args.parts if (path := results.path_of(args.output, part)).exists()]
    if taken and not args.overwrite:
        parser.error(f"{taken[0]} exists. Give another --output, or --overwrite")
    return args


def _positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not 0 < kind(text) < math.inf:
            raise argparse.ArgumentTypeError(f"{text} is not above zero")
        return kind(text)

    return number


def _join_launch() -> torch.device:
    if not torch.cuda.is_available():
        dist.init_process_group("gloo")
        return torch.device("cpu")
    device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    torch.cuda.set_device(device)
    dist.init_process_group("nccl", device_id=device)
    return device


def _machine(device: torch.device) -> dict[str, Any]:
    versions = {"python": platform.python_version()}
    for package in ("torch", "transformers", "numba", "triton", "deepspeed"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    if device.type == "cpu":
        name = torch.cpu.get_capabilities().get("cpu_name") or platform.machine()
    else:
        name = torch.cuda.get_device_name(device)
    return {"device": device.type, "processor": name, "versions": versions}


if __name__ == "__main__":
    main()
