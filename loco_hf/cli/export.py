"""The command `loco export`, which turns any checkpoint into a folder that plain Transformers loads."""

import argparse
import os
import signal
import sys
from pathlib import Path
from typing import Any

from loco_hf.cli.tables import printable, show
from loco_hf.status.sizes import format_bytes


def add_parser(subparsers: Any) -> None:
    """Register the command and its options."""
    parser = subparsers.add_parser(
        "export",
        help="turn a checkpoint into a folder that plain Transformers loads",
        description="Turn a run or a checkpoint into a folder that plain Transformers loads. "
        "FSDP and DeepSpeed shards are joined, and a LoRA adapter is merged into its base model.",
        epilog="example: loco export runs/mine/checkpoint-500 my-model",
    )
    add = parser.add_argument
    add("checkpoint", metavar="CHECKPOINT", help="a run's folder, a checkpoint or a LoRA adapter")
    add("out", type=Path, metavar="OUT", help="a new folder for the model")
    add("--base", metavar="MODEL", help="the model that was trained, if the checkpoint does not say")
    add("--revision", help="the base model's revision on the Hub (default: the one that was trained)")
    add("--dtype", choices=("float32", "bfloat16", "float16"), help="default: as trained; float32 for LoRA")
    add(
        "--adapter-only", action="store_true", help="save a LoRA adapter alone, for peft, and do not merge it"
    )
    add("--overwrite", action="store_true", help="replace the model in OUT")
    add("--trust-remote-code", action="store_true", help="run the model's own Python code")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Export the checkpoint, and print how to load the result."""
    from loco_hf.runs.export.source import find_model, holds_model, newest_checkpoint
    from loco_hf.runs.export.target import check_target
    from loco_hf.runs.files import libraries
    from loco_hf.runs.training.pauses import hide_library_bars, on_terminal

    def notify(text: str) -> None:
        print(printable(text), file=sys.stderr)

    name = args.checkpoint
    folder, target = Path(os.path.expanduser(name)), Path(os.path.expanduser(args.out))
    if folder.is_dir() and not holds_model(folder) and (newest := newest_checkpoint(folder)):
        notify(f"{name} has no final model, so its newest complete checkpoint is exported.")
        name = str(newest)
    source = find_model(name, args.base, args.revision)
    check_target(source, target, args.overwrite)
    libraries.require("`loco export`", "transformers", "accelerate", *(["peft"] if source.adapter else []))
    base = source.base + (f" at revision {source.revision}" if source.revision else "")
    merges = source.adapter and not args.adapter_only
    notify(f"Merging the adapter in {name} into {base}..." if merges else f"Exporting {name}...")

    from loco_hf.runs.export.writing import export_model

    if not on_terminal():
        hide_library_bars()
    # A scheduler's SIGTERM then removes the temporary files, as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        export_model(
            source,
            target,
            notify,
            adapter_only=args.adapter_only,
            dtype=args.dtype,
            overwrite=args.overwrite,
            trust_remote_code=args.trust_remote_code,
        )
    finally:
        signal.signal(signal.SIGTERM, previous)
    size = format_bytes(sum(path.stat().st_size for path in target.glob("*.safetensors")))
    kind = "an adapter" if args.adapter_only else "a whole model"
    show(printable(f"Wrote {kind} of {size} to {target}. Load it with from_pretrained({str(target)!r})."))
    return 0
