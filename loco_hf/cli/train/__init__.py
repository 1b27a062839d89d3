"""The `loco train` command, which checks a run's settings and then starts its workers."""

import argparse
import os
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

from loco_hf.cli.arguments import split_overrides
from loco_hf.cli.train.checks import check_with_libraries, read_data
from loco_hf.cli.train.dry_run import dry_run
from loco_hf.cli.train.messages import picks_table, say, summary, tell
from loco_hf.errors import LoCoError
from loco_hf.runs.data.sources import check_local_rows
from loco_hf.runs.files import libraries
from loco_hf.runs.files.shipped import recipe_names
from loco_hf.runs.recipe.automatic import pick_settings
from loco_hf.runs.recipe.resolve import Recipe, load_recipe
from loco_hf.runs.recipe.schema import top_level_kinds
from loco_hf.runs.training import elastic, launcher, output
from loco_hf.runs.training.launched import check_not_alone, dropped_by_accelerate, is_worker
from loco_hf.runs.training.pauses import hide_library_bars, on_terminal, pause
from loco_hf.runs.training.record import StoppedRun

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
    configure(subparsers.add_parser("train", help="train a model on your data, or from a recipe"))


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments and the help text of `loco train` to `parser`."""
    parser.description = (
        "Train a model. Without a recipe, the settings are picked for the model, the data and this machine."
    )
    parser.usage = (
        "%(prog)s --model MODEL --data DATA [--baseline | --stock] [--dry-run] [--key value ...]\n"
        "       %(prog)s RECIPE [--baseline | --stock] [--dry-run] [--key value ...]"
    )
    names = textwrap.wrap("  ".join(recipe_names()), 76, break_on_hyphens=False)
    parser.epilog = _SETTINGS_HELP + textwrap.indent("\n".join(names), "  ")
    parser.formatter_class, parser.allow_abbrev = argparse.RawDescriptionHelpFormatter, False
    parser.add_argument(
        "recipe", metavar="RECIPE", nargs="?", help="a YAML file, or the name of a shipped recipe"
    )
    comparison = parser.add_mutually_exclusive_group()
    comparison.add_argument(
        "--baseline", action="store_true", help="the same run with 16-bit gradients and weights"
    )
    comparison.add_argument("--stock", action="store_true", help="the same run without LoCo")
    parser.add_argument(
        "--dry-run",
        "--dry_run",
        action="store_true",
        help="check the run, show its first example and its settings, and stop",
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
    progress = say if args.dry_run else tell
    with pause("Checking the rows", progress):
        check_local_rows(recipe.data)
    with pause("Loading torch", progress):
        gpus = 0 if args.dry_run and recipe.machines.num_processes else launcher.gpu_count(recipe)
    count = launcher.world_size(recipe, gpus)
    if not args.dry_run:
        launcher.uses_cpu(gpus, count // recipe.machines.num_machines)
    recipe, picks = _with_picks(args, recipe, count, progress)
    if args.dry_run:
        return dry_run(recipe, count, picks)
    for line in picks:
        tell(line)
    tokenizer = check_with_libraries(recipe, count, tell)
    # A stream is opened by the one worker that reads it.
    folders = [] if recipe.data.streaming else read_data(recipe, tokenizer, tell)[0].folders
    awaited = "two" if recipe.is_elastic else "all"
    together = f", once {awaited} machines have connected" if recipe.machines.num_machines > 1 else ""
    tell(f"Starting the workers{together}...")
    return launcher.launch_workers(recipe, count, args.argv, folders)


def run_worker(args: argparse.Namespace) -> int:
    """Train in this process, which is one of those that a launcher started."""
    launcher.stop_with_launcher()
    recipe = _load(args, launcher.picked_options())
    if dropped_by_accelerate():
        raise LoCoError(
            "`accelerate launch` was asked for several processes but started one, as it does for MULTI_CPU. "
            "Give the same file to `loco train RECIPE --config FILE`."
        )
    check_not_alone()

    progress = tell if _speaks() else lambda _: None
    with pause("Loading torch and Transformers", progress):
        import torch.distributed as dist

        from loco_hf.runs.training.worker import train

    count = int(os.environ["WORLD_SIZE"]) if is_worker() else 1
    if recipe.is_elastic and is_worker():
        # The picks must be the same at every start, so they are made for the fewest machines.
        count = elastic.FEWEST_MACHINES * int(os.environ.get("LOCAL_WORLD_SIZE", "1"))
    recipe, picks = _with_picks(args, recipe, count, progress)
    for line in picks:
        progress(line)
    record = train(recipe, say, tell)
    if not dist.is_initialized() or dist.get_rank() == 0:
        print(summary(record, recipe), flush=True)
    if recipe.is_elastic:
        elastic.say_where_saved(recipe)
    if dist.is_initialized():
        dist.barrier()  # A launcher ends the other workers as soon as one exits with a status.
        dist.destroy_process_group()
    return launcher.STOPPED_STATUS if isinstance(record, StoppedRun) else 0


def _with_picks(
    args: argparse.Namespace, recipe: Recipe, count: int, progress: Callable[[str], None]
) -> tuple[Recipe, list[str]]:
    """Complete a run that has no recipe file with settings picked for it, and return the lines that show them."""
    if not recipe.needs_picks:
        return recipe, []
    with pause("Looking at the model and the data", progress):
        from loco_hf.runs.training.survey import survey

        if not on_terminal():
            hide_library_bars()
        found = survey(recipe, count, progress)
    picks = pick_settings(recipe, found.machine, found.model, found.data)
    return _load(args, [option for pick in picks for option in pick.options]), picks_table(found, picks)


def _load(args: argparse.Namespace, picked: Sequence[str] | None = None) -> Recipe:
    top_level_kinds()  # Names an old Transformers, before one of its keys can be called unknown.
    recipe = load_recipe(args.recipe, args.overrides, picked=picked, baseline=args.baseline, stock=args.stock)
    needs = {"peft": recipe.lora is not None, "tensorboard": "tensorboard" in recipe.training["report_to"]}
    libraries.require("This recipe", *(name for name, needed in needs.items() if needed))
    if _speaks() and picked is None:
        for note in recipe.notes:
            say(note)
    return recipe


def _speaks() -> bool:
    """Return whether this is the one process that prints messages before the process group exists."""
    return os.environ.get("RANK", "0") == "0" and not launcher.started_by_loco()
