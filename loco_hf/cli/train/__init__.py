"""The `loco train` command, which checks a recipe and then starts its workers."""

import argparse
import contextlib
import os
import sys
import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from loco_hf.cli.arguments import split_overrides
from loco_hf.cli.tables import printable
from loco_hf.cli.train.preview import preview
from loco_hf.errors import LoCoError
from loco_hf.runs.data.sources import check_local_rows, find_sources
from loco_hf.runs.files import libraries
from loco_hf.runs.files.hub import HubError
from loco_hf.runs.files.shipped import recipe_names
from loco_hf.runs.recipe.resolve import Recipe, load_recipe
from loco_hf.runs.recipe.schema import top_level_kinds
from loco_hf.runs.training import launcher, output
from loco_hf.runs.training.launched import check_not_alone, dropped_by_accelerate, is_worker
from loco_hf.runs.training.pauses import hide_library_bars, on_terminal, pause
from loco_hf.runs.training.record import RunRecord
from loco_hf.status.sizes import format_bytes

if TYPE_CHECKING:
    from loco_hf.runs.data.loading import Data, Prepared

_OWN_OPTIONS = ("-h", "--help", "--baseline", "--stock", "--dry-run", "--dry_run")
_SETTINGS_HELP = """\
Any recipe key, and so any TrainingArguments name, is an option:
  --model NAME_OR_FOLDER  --data FILE_OR_HUB_ID  --output_dir FOLDER
  --max_steps 100  --learning_rate 2e-5  --loco.bits 2  --lora.r 16
  --num_processes 8  --config ACCELERATE_YAML (or --config_file)
  --resume_from_checkpoint true  --overwrite_output_dir

shipped recipes:
"""


def add_parser(subparsers: Any) -> None:
    """Register the `train` subcommand."""
    configure(subparsers.add_parser("train", help="train a model from a recipe"))


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments and the help text of `loco train` to `parser`."""
    parser.description = "Train a model from a recipe."
    parser.usage = "%(prog)s RECIPE [--baseline | --stock] [--dry-run] [--key value ...]"
    names = textwrap.wrap("  ".join(recipe_names()), 76, break_on_hyphens=False)
    parser.epilog = _SETTINGS_HELP + textwrap.indent("\n".join(names), "  ")
    parser.formatter_class, parser.allow_abbrev = argparse.RawDescriptionHelpFormatter, False
    parser.add_argument("recipe", metavar="RECIPE", help="a YAML file, or the name of a shipped recipe")
    comparison = parser.add_mutually_exclusive_group()
    comparison.add_argument(
        "--baseline", action="store_true", help="the same run with 16-bit gradients and weights"
    )
    comparison.add_argument("--stock", action="store_true", help="the same run without LoCo")
    parser.add_argument(
        "--dry-run",
        "--dry_run",
        action="store_true",
        help="check the recipe, show the first example, and stop",
    )
    parser.set_defaults(run=run)


def parse_arguments(parser: argparse.ArgumentParser, argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command's own options and the recipe, and collect all other settings in `overrides`."""
    own, overrides = split_overrides(argv, _OWN_OPTIONS)
    return parser.parse_args(own, argparse.Namespace(overrides=overrides, argv=list(argv)))


def run(args: argparse.Namespace) -> int:
    """Check the recipe, the model and the data, then start the workers, and return the exit status."""
    if is_worker() and not args.dry_run:  # As in `torchrun --no-python loco train`.
        return run_worker(args)
    # The quick checks come first: the rest must import torch.
    recipe = _load(args)
    if recipe.machines.num_machines == 1:
        check_not_alone()
    if not args.dry_run:
        output.check_output(recipe)
    tell = _say if args.dry_run else _tell
    with pause("Checking the rows", tell):
        check_local_rows(recipe.data)
    with pause("Loading torch", tell):
        gpus = 0 if args.dry_run and recipe.machines.num_processes else launcher.gpu_count(recipe)
    count = launcher.world_size(recipe, gpus)
    if args.dry_run:
        return _dry_run(recipe, count)
    launcher.uses_cpu(gpus, count // recipe.machines.num_machines)
    tokenizer = _check_with_libraries(recipe, count, _tell)
    # A stream is opened by the one worker that reads it.
    folders = [] if recipe.data.streaming else _read_data(recipe, tokenizer, _tell)[0].folders
    together = ", once all machines have connected" if recipe.machines.num_machines > 1 else ""
    _tell(f"Starting the workers{together}...")
    return launcher.launch_workers(recipe, count, args.argv, folders)


def run_worker(args: argparse.Namespace) -> int:
    """Train in this process, which is one of those that a launcher started."""
    launcher.stop_with_launcher()
    recipe = _load(args)
    if dropped_by_accelerate():
        raise LoCoError(
            "`accelerate launch` was asked for several processes but started one, as it does for MULTI_CPU. "
            "Give the same file to `loco train RECIPE --config FILE`."
        )
    check_not_alone()

    with pause("Loading torch and Transformers", _tell) if _speaks() else contextlib.nullcontext():
        import torch.distributed as dist

        from loco_hf.runs.training.worker import train

    record = train(recipe, _say, _tell)
    if not dist.is_initialized() or dist.get_rank() == 0:
        print(summary(record, recipe))
    if dist.is_initialized():
        dist.destroy_process_group()
    return 0


def summary(record: RunRecord, recipe: Recipe) -> str:
    """Return the closing lines of a run: its losses, and the bytes that it sent compared with bf16."""
    lines = [f"\nTrained {record.steps:,} steps on {record.tokens:,} tokens in {record.seconds:,.1f} s."]
    if record.train_loss is not None:
        lines.append(f"  training loss   {record.train_loss:.4f}")
    if record.eval_loss is not None:
        before = "" if record.initial_eval_loss is None else f", from {record.initial_eval_loss:.4f}"
        lines.append(f"  held-out loss   {record.eval_loss:.4f}{before}")
    if sent := record.loco.get("loco/bytes_sent"):
        ratio = record.loco["loco/compression_ratio"]
        what = "gradients"
        if recipe.loco and recipe.loco.weight_bits:
            what += " and weights" if recipe.loco.fixed_weight_bits else " and any compressed weights"
        if "loco/rounds" in record.loco:
            what = f"pseudo-gradients in {record.loco['loco/rounds']:,} rounds"
        lines.append(
            f"  bytes sent      {format_bytes(sent)} of {what} a process, against "
            f"{format_bytes(sent * ratio)} in bf16 ({ratio:.2f}x)"
        )
    lines.append(f"  saved in        {printable(str(recipe.output_dir))}")
    return "\n".join(lines)


def _load(args: argparse.Namespace) -> Recipe:
    top_level_kinds()  # Names an old Transformers, before one of its keys can be called unknown.
    recipe = load_recipe(args.recipe, args.overrides, baseline=args.baseline, stock=args.stock)
    needs = {"peft": recipe.lora is not None, "tensorboard": "tensorboard" in recipe.training["report_to"]}
    libraries.require("This recipe", *(name for name, needed in needs.items() if needed))
    if _speaks():
        for note in recipe.notes:
            _say(note)
    return recipe


def _speaks() -> bool:
    """Return whether this is the one process that prints messages before the process group exists."""
    return os.environ.get("RANK", "0") == "0" and not launcher.started_by_loco()


def _say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def _tell(line: str) -> None:
    """Print progress on stdout, with the training log, so that stderr holds only what needs attention."""
    print(printable(line), flush=True)


def _dry_run(recipe: Recipe, count: int) -> int:
    """Check the run and show its settings and first example, without training.

    What only this machine lacks is a warning, since a recipe is often checked away from the cluster.
    """
    print(output.as_yaml(recipe.resolved(count)), end="", flush=True)
    try:
        output.check_output(recipe)
    except LoCoError as error:
        _say(f"Warning: {error}")
    sources = find_sources(recipe.data)
    try:
        tokenizer = _check_with_libraries(recipe, count, _say)

        from loco_hf.runs.data.loading import first_sequence
        from loco_hf.runs.data.tokens import decode_parts

        if any(source and source.on_hub for source in sources):
            _say("The data is on the Hub, so only its first rows are read.")
            first = first_sequence(sources[0], tokenizer)
        else:
            data = _read_data(recipe, tokenizer, _say)[1]
            for line in f"Data: {data.summary}".split("\n"):
                _say(line)
            first = data.first()
        colour = sys.stderr.isatty() and not os.environ.get("NO_COLOR")
        print(preview(decode_parts(first, tokenizer), colour), file=sys.stderr)
    except HubError as error:
        _say(f"Warning: {error}")
    return 0


def _check_with_libraries(recipe: Recipe, count: int, tell: Callable[[str], None]) -> Any:
    """Check the settings and the model, short of loading its weights, and return the tokenizer."""
    recipe.training_for(count)
    with pause("Loading Transformers, and checking the settings and the model", tell):
        from loco_hf.runs.training.arguments import check_arguments
        from loco_hf.runs.training.model import build_model, load_config, load_tokenizer

        if not on_terminal():
            hide_library_bars()
        check_arguments(recipe, count)
        tokenizer = load_tokenizer(recipe.model)
        config = load_config(recipe.model, tokenizer, recipe.data.max_length)
        build_model(recipe.model, recipe.lora, config, empty=True)
    return tokenizer


def _read_data(recipe: Recipe, tokenizer: Any, tell: Callable[[str], None]) -> tuple["Prepared", "Data"]:
    from loco_hf.runs.data.loading import open_data, prepare

    sources = find_sources(recipe.data)
    if sources[0].on_hub:
        tell(f"Fetching {sources[0].name} from the Hub, unless it is cached...")
    prepared = prepare(sources, tokenizer, tell)
    return prepared, open_data(sources, prepared, tokenizer, seed=0)
