"""`loco report`: runs side by side, on the terminal and as a Markdown page with a picture."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from loco_hf.cli.tables import markdown_table, markdown_text, printable, show, text_table
from loco_hf.errors import LoCoError
from loco_hf.status.sizes import format_bytes

if TYPE_CHECKING:
    from loco_hf.runs.evaluation.folders import Run

PAGE, PICTURE = "report.md", "loss.png"
MARK = "<!-- Written by `loco report`, format 1. -->"
PAPER_NOTE = (
    "From Xie, Lin, Toh and Zhou, arXiv 2407.04480, who scored with OpenCompass and held out other rows. "
    "Compare the gap between LoCo and 16-bit, not the levels."
)

Section = tuple[str, list[list[str]], str]  # title, table, note


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "report",
        help="set runs side by side",
        description="Set runs side by side: loss curves, scores, traffic, speed and the paper's figures.",
    )
    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="RUN", help="an output folder of `loco train` or `loco eval`")
    add("--output", type=Path, default=Path("report"), metavar="DIR", help=f"for {PAGE} (default: report)")
    add("--labels", nargs="+", metavar="LABEL", help="one for each run (default: the folders' names)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from loco_hf.cli.report.plot import draw_losses
    from loco_hf.runs.evaluation import compare
    from loco_hf.runs.evaluation.folders import load_runs

    runs = load_runs(args.runs, args.labels)
    sections: list[Section] = [
        ("Training", _training_table(runs), ""),
        ("Scores", compare.score_table(runs), "± is one standard error."),
        *(
            (f"The paper: {paper.title}", compare.paper_table(paper, ours), PAPER_NOTE)
            for paper, ours in compare.papers_of(runs)
        ),
    ]
    sections = [section for section in sections if section[1]]
    cautions = compare.cautions(runs)
    page, picture = args.output / PAGE, args.output / PICTURE
    try:
        ours = page.is_file() and page.read_bytes().startswith(MARK[:30].encode())
        if not ours and (page.exists() or picture.exists()):
            raise LoCoError(
                f"{args.output} has a {PAGE} or {PICTURE} that is not ours. Choose another --output."
            )
        args.output.mkdir(parents=True, exist_ok=True)
        picture.unlink(missing_ok=True)
        drawn = draw_losses(runs, picture)
        page.write_text(_page(sections, cautions, drawn), encoding="utf-8", errors="replace")
    except OSError as error:
        raise LoCoError(
            f"Cannot write to {args.output}: {error.strerror}. Choose another --output."
        ) from None

    for title, table, note in sections:
        show(f"{title}\n\n{text_table(table)}\n" + (f"\n{note}\n" if note else ""))
    for caution in cautions:
        show(f"Caution: {printable(caution)}")
    if not any(run.scores for run in runs):
        show("No scores yet: `loco eval RUN` adds them.")
    show(f"Wrote {page}" + (f" and {picture}" if drawn else ""))
    return 0


def _training_table(runs: Sequence["Run"]) -> list[list[str]]:
    from loco_hf.runs.evaluation.compare import ABSENT, reference_for

    shown = [run for run in runs if run.record or run.train_curve or run.eval_curve]
    columns = [_training_column(run, reference_for(run, runs)) for run in shown]
    names = [name for name in (columns[0] if columns else ()) if any(column[name] for column in columns)]
    rows = [[name, *(column[name] or ABSENT for column in columns)] for name in names]
    return [["", *(run.label for run in shown)], *rows] if rows else []


def _training_column(run: "Run", reference: "Run | None") -> dict[str, str | None]:
    from loco_hf.runs.evaluation.compare import describe

    record, curve = run.record, run.train_curve
    stats = record.loco if record else {}
    steps = record.steps if record else max(curve, default=None)
    sent = _ratio(stats.get("loco/bytes_sent"), steps)
    gain = stats.get("loco/compression_ratio")
    # LoCo counts what it sends itself, and the weights pass through it only with `weight_bits`.
    settings = describe(record) if record else ""
    kinds = {
        "local_steps": "changes",
        "auto": "gradients, any compressed weights",
        "weight_bits": "gradients, weights",
    }
    counted = next((kind for word, kind in kinds.items() if word in settings), "gradients")
    loss_ratio = _ratio(run.eval_loss, reference.eval_loss) if reference else None
    return {
        "recipe": record.name if record else None,
        "communication": describe(record) if record else None,
        "processes": _shown(record and record.world_size, "{}"),
        "steps": _shown(steps, "{:,}"),
        "last training loss": _shown(curve[max(curve)] if curve else record and record.train_loss, "{:.4f}"),
        "held-out loss before": _shown(record and record.initial_eval_loss, "{:.4f}"),
        "held-out loss": _shown(run.eval_loss, "{:.4f}"),
        "held-out loss against 16-bit": _shown(loss_ratio and loss_ratio - 1, "{:+.2%}"),
        "traffic counted": counted if sent else None,
        "sent by a rank per step": format_bytes(sent) if sent else None,
        "the same in bf16": format_bytes(sent * gain) if sent and gain else None,
        "compression": _shown(gain if sent else None, "{:.2f}x"),
        "seconds per step": _shown(_ratio(record.seconds, steps) if record else None, "{:.3f}"),
        "tokens per second": _shown(_speed(run), "{:,.0f}"),
        "speed against 16-bit": _shown(_ratio(_speed(run), _speed(reference)), "{:.2f}x"),
    }


def _speed(run: "Run | None") -> float | None:
    return _ratio(run.record.tokens, run.record.seconds) if run and run.record else None


def _ratio(numerator: float | None, denominator: float | None) -> float | None:
    return numerator / denominator if numerator is not None and denominator else None


def _shown(value: Any, form: str) -> str | None:
    return None if value is None else form.format(value)


def _page(sections: list[Section], cautions: list[str], drawn: bool) -> str:
    parts = [MARK, "# Runs side by side"]
    parts += [f"**Caution:** {markdown_text(caution)}" for caution in cautions]
    if drawn:
        parts.append(f"![Loss curves]({PICTURE})")
    for title, table, note in sections:
        parts += [f"## {title}", markdown_table(table), note]
    return "\n\n".join(filter(None, parts)) + "\n"
