"""`loco plan`, which finds the fastest way to train a model on a cluster, with LoCo or without.

This module reads the options. `text.py` and `as_json.py` write the result.
"""

import argparse
import dataclasses
import sys
from typing import Any

from loco_hf.cli.arguments import typed
from loco_hf.cli.plan.as_json import plan_as_json
from loco_hf.cli.plan.text import plan_as_text
from loco_hf.errors import LoCoError
from loco_hf.runs.cost import RUNTIMES, SHARDINGS, Cluster, Job, Runtime, inputs
from loco_hf.runs.cost.job import OPTIMIZERS
from loco_hf.runs.cost.launch import launch_for
from loco_hf.runs.cost.plan import Plan
from loco_hf.runs.cost.search import Limits
from loco_hf.runs.training.pauses import pause

DEFAULT_TFLOPS = {"gpu": 150.0, "cpu": 0.05}
DEFAULT_MEMORY = {"gpu": 80e9, "cpu": None}


def add_parser(subparsers: Any) -> None:
    """Register `loco plan` and its options."""
    parser = subparsers.add_parser(
        "plan",
        help="find the fastest setup for a cluster, with LoCo or without",
        description="Project the speed of each way to train a model on a cluster, with LoCo and without, and print "
        "the config and the command for the best. It tries every sharding, and fewer nodes with more "
        "accumulation, but never a larger global batch than nodes x GPUs x accumulation x tokens.",
        epilog="example: loco plan 7B --nodes 4 --gpus-per-node 8 --bandwidth 25Gbit --tokens 4096",
    )
    count, rate = typed(inputs.parse_count), typed(inputs.parse_bandwidth)
    whole, fraction, size = typed(_parse_whole), typed(_parse_fraction), typed(inputs.parse_bytes)
    add = parser.add_argument_group("the job").add_argument
    add("model", help="a size such as 7B, or a model's folder, config.json or Hub id")
    add("--trainable", type=count, metavar="COUNT", help="trainable parameters, as under LoRA (default: all)")
    add(
        "--sharding",
        choices=SHARDINGS,
        default="full",
        help="the one that you use now, which is shown in detail. "
        + "; ".join(f"{name}: {meaning}" for name, meaning in SHARDINGS.items())
        + " (default: full)",
    )
    add(
        "--accumulation",
        type=whole,
        default=1,
        metavar="N",
        help="micro-batches a step on all the nodes, which sets the global batch (default: 1)",
    )
    add("--sync-each-batch", action="store_true", help="gradients are reduced after every micro-batch")
    add(
        "--gradient-bits",
        type=int,
        choices=(16, 32),
        default=16,
        help="as they are sent without LoCo (default: 16)",
    )
    add("--optimizer", choices=OPTIMIZERS, default="adamw", help="for the size of its state (default: adamw)")
    add(
        "--script",
        type=typed(_parse_script),
        default="train.py",
        metavar="FILE",
        help="your training script, for the printed command (default: train.py)",
    )
    add = parser.add_argument_group("the work in a step; give one or both").add_argument
    add("--tokens", type=count, metavar="COUNT", help="in one GPU's micro-batch")
    add(
        "--compute",
        type=typed(inputs.parse_seconds),
        metavar="TIME",
        help="of one optimizer step without communication, such as 1.5s (default: estimated from --tokens)",
    )
    add = parser.add_argument_group("the cluster").add_argument
    add("--nodes", type=whole, default=1, metavar="N", help="the most that may be used (default: 1)")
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
    add = parser.add_argument_group("what may be recommended").add_argument
    percent = typed(inputs.parse_percent)
    add(
        "--max-loss",
        type=percent,
        default=Limits.max_loss_percent,
        metavar="PERCENT",
        help="the largest measured rise in held-out loss that you accept (default: 0.5%%)",
    )
    add(
        "--min-gain",
        type=percent,
        default=Limits.min_gain_percent,
        metavar="PERCENT",
        help="the least gain in speed for which LoCo or DeepSpeed is worth adding (default: 5%%)",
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
    add(
        "--overlap",
        type=fraction,
        metavar="FRACTION",
        help="of communication that hides behind compute, 0 to 1",
    )
    add("--codec-speed", type=speed, metavar="COUNT", help="values encoded and decoded a second on one GPU")
    parser.add_argument("--json", action="store_true", help="print JSON in place of the text")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Search for the best setup, and print the plan as text or as JSON."""
    try:
        cluster, runtime, job = _cluster(args), _runtime(args), _job(args)
        plan = Plan(job, cluster, runtime, Limits(args.max_loss, args.min_gain))
        plan.as_given  # noqa: B018 - It refuses a job that contradicts itself, before the search begins.
    except ValueError as error:
        raise LoCoError(str(error)) from error
    best = plan.recommended
    launch = launch_for(best, args.script, on_cpu=args.device == "cpu") if best else None
    print((plan_as_json if args.json else plan_as_text)(plan, launch))
    return 0


def _job(args: argparse.Namespace) -> Job:
    if args.tokens is None and args.compute is None:
        raise ValueError(
            "Give --tokens, such as 4096 in one GPU's micro-batch, or a step's --compute, such as 1.5s."
        )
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
        tokens=args.tokens,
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


def _parse_whole(text: str) -> int:
    if not text.isdecimal() or not 1 <= int(text) <= 100_000:
        raise ValueError(f"{text!r} is not a whole number from 1 to 100000.")
    return int(text)


def _parse_fraction(text: str) -> float:
    fraction = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    if not 0 <= fraction <= 1:
        raise ValueError(f"{text!r} is not a fraction from 0 to 1.")
    return fraction


def _parse_script(text: str) -> str:
    if not text or not text.isprintable():
        raise ValueError(f"{text!r} is not a file name that can be printed in a command.")
    return text
