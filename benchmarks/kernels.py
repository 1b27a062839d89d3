"""Time the codec's kernels on 16M values, each against an fp32 copy in the same run.

python -m benchmarks.kernels [--device cuda] [--threads 4] [--output FILE]
"""

import argparse
import json
import platform
import statistics
import time
from functools import partial
from importlib.metadata import version
from pathlib import Path

import torch

from loco_hf import LoCoConfig
from loco_hf.codec import Feedback, Format, Segment, Segments, Tally, select_backend

RESULTS_VERSION = 1
VALUES, ROW_LENGTH, ROUNDS = 1 << 24, 1024, 25
# Name, the values' dtype, and the settings.
CASES = (
    ("default, fp32", torch.float32, {}),
    ("default, bf16", torch.bfloat16, {}),
    ("default, fp16", torch.float16, {}),
    ("no feedback, bf16", torch.bfloat16, {"beta": 0}),
    ("no column scales, fp32", torch.float32, {"column_scales": False}),
    ("8 bits, fp32", torch.float32, {"bits": 8}),
    ("3 bits, fp32", torch.float32, {"bits": 3}),
    ("2 bits, fp32", torch.float32, {"bits": 2}),
    ("1 bit, fp32", torch.float32, {"bits": 1}),
    ("blocks of 2048, fp32", torch.float32, {"block_size": 2048}),
)


def encode_and_decode(backend, values, config):
    """Return two calls to time: encoding as in training, and decoding the mean of two ranks."""
    device, beta = values.device, config.effective_beta
    wire, stored = Format.of_gradients(config), Format.of_error(config)
    segments = Segments([Segment(0, len(values), row_length=ROW_LENGTH)], config.block_size)
    messages = wire.empty(2, segments.blocks, device=device)
    feedback = Feedback(stored.empty(segments.blocks, device=device).zero_(), stored, beta) if beta else None
    tally = torch.zeros(len(Tally), dtype=torch.float64, device=device)
    backend.encode(values, segments, wire, messages[1])
    return (
        partial(backend.encode, values, segments, wire, messages[0], feedback=feedback, tally=tally),
        partial(backend.decode, messages, segments, wire, torch.empty_like(values), factor=0.5),
    )


def median_seconds(calls, device):
    """Return each call's median time.

    The calls take turns, so that a busy spell slows all alike. The first turn only warms up.
    """
    seconds = {name: [] for name in calls}
    for _ in range(1 + ROUNDS):
        for name, call in calls.items():
            if device.type == "cpu":
                start = time.perf_counter()
                call()
                seconds[name].append(time.perf_counter() - start)
            else:
                start, end = (torch.Event(device, enable_timing=True) for _ in range(2))
                start.record()
                call()
                end.record()
                end.synchronize()
                seconds[name].append(start.elapsed_time(end) / 1000)
    return {name: statistics.median(each[1:]) for name, each in seconds.items()}


def main():
    """Time every case, print the table, and write the times to `--output` if it is given."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--output", type=Path, help="also write the times here, as JSON")
    args = parser.parse_args()
    if args.device == "cuda" and not torch.cuda.is_available():
        parser.error("--device cuda needs a GPU, and torch finds none")
    torch.set_num_threads(args.threads)
    values = torch.randn(VALUES, generator=torch.Generator().manual_seed(0)).to(args.device)
    backend = select_backend("auto", values.device)

    calls = {"copy": partial(torch.empty_like(values).copy_, values)}
    for name, dtype, settings in CASES:
        pair = encode_and_decode(backend, values.to(dtype, copy=True), LoCoConfig(**settings))
        calls[f"encode {name}"], calls[f"decode {name}"] = pair
    calls["fingerprint"] = partial(backend.fingerprint, [values.clone()])
    seconds = median_seconds(calls, values.device)

    def cell(name):
        return f"{seconds[name] * 1000:.3g} ms, {seconds[name] / seconds['copy']:.1f}x"

    print(f"{backend.NAME} kernels. fp32 copy: {cell('copy')}. Fingerprint: {cell('fingerprint')}.\n")
    print("| setting | encode | decode two ranks |\n|---|---|---|")
    for name, _, _ in CASES:
        print(f"| {name} | {cell(f'encode {name}')} | {cell(f'decode {name}')} |")
    if args.output:
        cpu = f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}"
        result = {
            "version": RESULTS_VERSION,
            "hardware": torch.cuda.get_device_name() if values.is_cuda else cpu,
            "packages": {name: version(name) for name in {"torch", backend.NAME} - {"reference"}},
            "threads": args.threads,
            "values": VALUES,
            "median_seconds": seconds,
        }
        args.output.parent.mkdir(parents=True, exist_ok=True)
        args.output.write_text(json.dumps(result, indent=2) + "\n")


if __name__ == "__main__":
    main()
