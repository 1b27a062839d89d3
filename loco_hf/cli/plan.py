"""`loco plan`: will LoCo help on this cluster?"""

import argparse
import dataclasses
import json
import math
import sys
import textwrap
from typing import Any

from loco_hf.cli.arguments import typed
from loco_hf.cli.tables import text_table
from loco_hf.errors import LoCoError
from loco_hf.runs.cost import RUNTIMES, SHARDINGS, Cluster, Cost, Job, Runtime, inputs
from loco_hf.runs.cost.advice import advise, project, speedups
from loco_hf.runs.cost.job import OPTIMIZERS
from loco_hf.runs.cost.modes import MODES
from loco_hf.runs.cost.trade import weigh
from loco_hf.runs.training.pauses import pause
from loco_hf.status.sizes import format_bytes

JSON_VERSION = 1
DEFAULT_TFLOPS = {"gpu": 150.0, "cpu": 0.05}
DEFAULT_MEMORY = {"gpu": 80e9, "cpu": None}


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "plan",
        help="project traffic, memory and speed-up for a cluster",
        description="Project the traffic, memory and speed-up of each LoCo mode on a cluster.",
        epilog="example: loco plan 7B --nodes 4 --gpus-per-node 8 --bandwidth 25Gbit --tokens 4096",
    )
    count, rate = typed(inputs.parse_count), typed(inputs.parse_bandwidth)
    whole, share, size = typed(_parse_whole), typed(_parse_share), typed(inputs.parse_bytes)
    add = parser.add_argument_group("the job").add_argument
    add("model", help="a size such as 7B, or a model's folder, config.json or Hub id")
    add("--trainable", type=count, metavar="COUNT", help="trainable parameters, as under LoRA (default: all)")
    add(
        "--sharding",
        choices=SHARDINGS,
        default="full",
        help="; ".join(f"{name}: {meaning}" for name, meaning in SHARDINGS.items()) + " (default: full)",
    )
    add("--accumulation", type=whole, default=1, metavar="N", help="micro-batches a step (default: 1)")
    add("--sync-each-batch", action="store_true", help="gradients are reduced after every micro-batch")
    add("--gradient-bits", type=int, choices=(16, 32), default=16, help="as stock sends them (default: 16)")
    add("--optimizer", choices=OPTIMIZERS, default="adamw", help="for the size of its state (default: adamw)")
    work = parser.add_argument_group("compute per step, one of").add_mutually_exclusive_group(required=True)
    work.add_argument(
        "--compute",
        type=typed(inputs.parse_seconds),
        metavar="TIME",
        help="of one optimizer step without communication, such as 1.5s",
    )
    work.add_argument("--tokens", type=count, metavar="COUNT", help="per GPU and micro-batch")
    add = parser.add_argument_group("the cluster").add_argument
    add("--nodes", type=whole, default=1, metavar="N", help="(default: 1)")
    add("--gpus-per-node", type=whole, default=8, metavar="N", help="or CPU processes (default: 8)")
    add("--gpu-memory", type=size, metavar="SIZE", help="of one GPU (default: 80GB)")
    add("--bandwidth", type=rate, metavar="RATE", help="between nodes, per node: 100Gbit, 12.5GB/s")
    add(
        "--latency",
        "--round-trip",
        type=typed(inputs.parse_latency),
        default=0.0,
        metavar="TIME",
        help="a round trip between nodes, as ping gives it: 40ms (default: 0)",
    )
    add(
        "--in-node-bandwidth",
        type=rate,
        default=Cluster.in_node_bandwidth,
        metavar="RATE",
        help="between a node's GPUs, per GPU (default: 200GB/s, NVLink; PCIe 4 gives about 20GB/s)",
    )
    add = parser.add_argument_group("assumptions").add_argument
    add("--device", choices=RUNTIMES, default="gpu", help="gpu: NCCL (default); cpu: gloo")
    tflops, speed = typed(inputs.parse_tflops), typed(inputs.parse_speed)
    add("--tflops", type=tflops, help="sustained by one GPU, for --tokens (default: 150, as an A100)")
    add(
        "--reserve",
        type=size,
        default=Job.activation_bytes,
        metavar="SIZE",
        help="of each GPU's memory, for activations and CUDA itself (default: 12GB)",
    )
    add("--overlap", type=share, metavar="SHARE", help="of communication that hides behind compute, 0 to 1")
    add("--codec-speed", type=speed, metavar="COUNT", help="values encoded and decoded a second on one GPU")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the table")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    try:
        cluster, runtime, job = _cluster(args), _runtime(args), _job(args)
        costs = project(job, cluster, runtime)
    except ValueError as error:
        raise LoCoError(str(error)) from error
    print((_as_json if args.json else _as_text)(job, cluster, runtime, costs))
    return 0


def _job(args: argparse.Namespace) -> Job:
    with pause(
        "Loading Transformers to count the model's parameters", lambda line: print(line, file=sys.stderr)
    ):
        size = inputs.model_size(args.model)
    flops = (args.tflops or DEFAULT_TFLOPS[args.device]) * 1e12
    seconds = args.compute or inputs.compute_seconds(
        size, args.trainable, args.tokens * args.accumulation, flops
    )
    return Job(
        size.parameters,
        seconds,
        args.sharding,
        args.trainable,
        args.accumulation,
        args.sync_each_batch,
        args.gradient_bits,
        optimizer_bytes=OPTIMIZERS[args.optimizer],
        activation_bytes=args.reserve,
        layers=size.layers,
    )


def _cluster(args: argparse.Namespace) -> Cluster:
    if args.nodes > 1 and args.bandwidth is None:
        raise ValueError("Several nodes need --bandwidth, one node's link to the others, such as 100Gbit.")
    if args.nodes == 1 and args.bandwidth is not None:
        raise ValueError(
            "--bandwidth is the link between nodes, and there is one node. "
            "Give --nodes, or --in-node-bandwidth for the link between its GPUs."
        )
    if args.nodes == 1 and args.latency:
        raise ValueError("--latency is between nodes, and there is one node. Give --nodes.")
    memory = args.gpu_memory or DEFAULT_MEMORY[args.device]
    return Cluster(
        args.nodes, args.gpus_per_node, args.bandwidth or 0.0, args.in_node_bandwidth, memory, args.latency
    )


def _runtime(args: argparse.Namespace) -> Runtime:
    runtime = RUNTIMES[args.device]
    changes = {} if args.codec_speed is None else {"codec_speed": args.codec_speed}
    if args.overlap is not None:
        # What cannot overlap on this device stays that way.
        overlaps = ("gradient_overlap", "weight_overlap", "stock_scatter_overlap", "change_overlap")
        changes |= {name: args.overlap for name in overlaps if getattr(runtime, name)}
    return dataclasses.replace(runtime, **changes)


def _as_text(job: Job, cluster: Cluster, runtime: Runtime, costs: dict[str, Cost]) -> str:
    several = cluster.nodes > 1
    latency = f" and {cluster.round_trip_seconds * 1e3:g} ms" if cluster.round_trip_seconds else ""
    link = f"{cluster.bandwidth * 8 / 1e9:g} Gbit/s{latency} between nodes, " if several else ""
    trained = f" ({job.trained / 1e6:,.1f}M trainable)" if job.trainable else ""
    sent = "sent per node" if several else "sent per GPU"
    memory = f" of {format_bytes(cluster.gpu_memory)}" if cluster.gpu_memory else ""
    rows = [["mode", sent, "extra memory per GPU", "all memory", "projected step", "speed-up"]]
    for name, gain in speedups(costs).items():
        cost = costs[name]
        sizes = map(format_bytes, (cost.bytes_sent, cost.extra_memory, cost.total_memory))
        rows.append([name, *sizes, f"{cost.step_seconds:,.3f} s", f"{gain:.2f}x" if cost.fits else "no room"])
    notes = (
        f"Figures are per optimizer step. They assume that {runtime.gradient_overlap:.0%} of the exchange "
        f"can hide behind compute, and a codec of {runtime.codec_speed / 1e9:g}G values a second. "
        f"All memory is an estimate, with {format_bytes(job.activation_bytes)} reserved for activations."
    )
    if not job.replicated:
        notes += " weight_bits needs FSDP2, DeepSpeed or Megatron."
    trade = weigh(job, cluster, runtime)
    lines = [
        "A projection from a cost model, not a measurement.",
        "",
        f"Model    {job.parameters / 1e6:,.1f}M parameters{trained}; {SHARDINGS[job.sharding]}",
        f"Step     {job.compute_seconds:.3g} s of compute; accumulation {job.accumulation}",
        f"Cluster  {cluster.nodes} x {cluster.ranks_per_node} ranks{memory}; "
        f"{link}{cluster.in_node_bandwidth / 1e9:g} GB/s inside a node",
        "",
        text_table(rows),
        "",
        textwrap.fill(advise(job, cluster, costs).text, 88, break_on_hyphens=False),
        "",
        *([textwrap.fill(trade.text, 88, break_on_hyphens=False), ""] if trade else []),
        textwrap.fill(notes, 88),
    ]
    return "\n".join(lines)


def _as_json(job: Job, cluster: Cluster, runtime: Runtime, costs: dict[str, Cost]) -> str:
    modes = {
        name: {
            **dataclasses.asdict(cost),
            "bytes_sent": cost.bytes_sent,
            "step_seconds": cost.step_seconds,
            "speedup": speedups(costs)[name],
            "loss": MODES[name].loss,
        }
        for name, cost in costs.items()
    }
    # JSON has no infinity.
    assumed = {
        name: None if value == math.inf else value for name, value in dataclasses.asdict(runtime).items()
    }
    plan = {"job": job, "cluster": cluster, "runtime": assumed, "projected": modes}
    plan["local_steps"] = weigh(job, cluster, runtime)
    advice = advise(job, cluster, costs)
    plan = {"version": JSON_VERSION, **plan, "advised": advice.mode, "verdict": advice.text}
    return json.dumps(plan, indent=2, default=dataclasses.asdict)


def _parse_whole(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 100_000:
        raise ValueError(f"{text!r} is not a whole number from 1 to 100000.")
    return int(text)


def _parse_share(text: str) -> float:
    share = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    if not 0 <= share <= 1:
        raise ValueError(f"{text!r} is not a share from 0 to 1.")
    return share
