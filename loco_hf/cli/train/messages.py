"""What `loco train` prints before and after training."""

import sys
from typing import TYPE_CHECKING

from loco_hf.cli.tables import printable
from loco_hf.runs.recipe.automatic import Pick
from loco_hf.runs.recipe.recipe import Recipe
from loco_hf.runs.training.record import RunRecord, StoppedRun
from loco_hf.runs.training.traffic import how_to_save_more, percent_saved
from loco_hf.status.sizes import format_bytes

if TYPE_CHECKING:
    from loco_hf.runs.training.survey import Survey

_OPTIONS_WIDTH = 46
_UNITS = ((1e12, "T"), (1e9, "B"), (1e6, "M"), (1e3, "K"))


def say(line: str) -> None:
    """Print a line that needs the user's attention, on stderr."""
    print(printable(line), file=sys.stderr, flush=True)


def tell(line: str) -> None:
    """Print progress on stdout, with the training log, so that stderr holds only what needs attention."""
    print(printable(line), flush=True)


def picks_table(found: "Survey", picks: list[Pick]) -> list[str]:
    """Return lines that say what was found, and then give each picked option with its reason."""
    machine, model = found.machine, found.model
    size = next(
        (f"{model.parameters / unit:.3g}{name}" for unit, name in _UNITS if model.parameters >= unit), ""
    )
    context = f", and a context of {model.positions:,} tokens" if model.positions else ""
    processes = f"{machine.processes} {machine.device} process{'es' * (machine.processes > 1)}"
    return [
        "There is no recipe, so the settings are picked for:",
        f"  model    {size or model.parameters} parameters{context}",
        f"  data     {found.written_as}",
        f"  machine  {processes}, with {machine.memory / 1e9:,.0f} GB of memory each",
        "Give any of these options yourself to change it:",
        *(f"  {' '.join(pick.options):<{_OPTIONS_WIDTH}}  {pick.reason}" for pick in picks),
    ]


def summary(record: RunRecord | StoppedRun, recipe: Recipe) -> str:
    """Return the closing lines of a run: its losses, and the bytes that it sent compared with bf16."""
    if isinstance(record, StoppedRun):
        checkpoint = printable(str(recipe.output_dir / f"checkpoint-{record.steps}"))
        return (
            f"\nStopped after {record.steps:,} of {record.max_steps:,} steps, and saved {checkpoint}.\n"
            "The same command with --resume_from_checkpoint true continues the run."
        )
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
        lines.append(
            f"  traffic saved   {percent_saved(record.loco)} of all that the run would send without LoCo"
        )
    lines.append(f"  saved in        {printable(str(recipe.output_dir))}")
    return "\n".join(filter(None, [*lines, how_to_save_more(recipe, record.loco)]))
