"""The command `loco report`, which shows runs side by side, on the terminal and as a page with a picture."""

import argparse
from pathlib import Path
from typing import Any

from loco_hf.cli.tables import markdown_table, markdown_text, printable, show, text_table
from loco_hf.errors import LoCoError

PAGE, PICTURE = "report.md", "loss.png"
MARK = "<!-- Written by `loco report`, format 1. -->"
PAPER_NOTE = (
    "From Xie, Lin, Toh and Zhou, arXiv 2407.04480, who scored with OpenCompass and held out other rows. "
    "Compare the gap between LoCo and 16-bit, not the levels."
)

Section = tuple[str, list[list[str]], str]  # title, table, note


def add_parser(subparsers: Any) -> None:
    """Register the command and its options."""
    parser = subparsers.add_parser(
        "report",
        help="show the losses and scores of one run, or of several side by side",
        description="Set runs side by side: loss curves, scores, traffic, speed and the paper's figures.",
    )
    add = parser.add_argument
    add("runs", nargs="+", type=Path, metavar="RUN", help="an output folder of `loco train` or `loco eval`")
    add("--output", type=Path, default=Path("report"), metavar="DIR", help=f"for {PAGE} (default: report)")
    add("--labels", nargs="+", metavar="LABEL", help="one for each run (default: the folders' names)")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Write the page and the picture, and print the page's tables."""
    from loco_hf.cli.report.plot import draw_losses
    from loco_hf.cli.report.training import training_table
    from loco_hf.runs.evaluation import compare
    from loco_hf.runs.evaluation.folders import load_runs

    runs = load_runs(args.runs, args.labels)
    sections: list[Section] = [
        ("Training", training_table(runs), ""),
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
        caption = draw_losses(runs, picture)
        title = f"Report on {runs[0].label}" if len(runs) == 1 else "Runs side by side"
        page.write_text(_page(title, sections, cautions, caption), encoding="utf-8", errors="replace")
    except OSError as error:
        raise LoCoError(
            f"Cannot write to {args.output}: {error.strerror}. Choose another --output."
        ) from None

    for title, table, note in sections:
        show(f"{title}\n\n{text_table(table)}\n" + (f"\n{note}\n" if note else ""))
    for caution in cautions:
        show(f"Caution: {printable(caution)}")
    if not any(run.scores for run in runs):
        show("No scores yet: `loco eval RUN --data FILE` adds them.")
    if caption:
        show(printable(caption))
    show(f"Wrote {page}" + ("" if caption is None else f" and {picture}"))
    return 0


def _page(heading: str, sections: list[Section], cautions: list[str], caption: str | None) -> str:
    """Return the Markdown page. `caption` is None if there is no picture."""
    parts = [MARK, f"# {markdown_text(heading)}"]
    parts += [f"**Caution:** {markdown_text(caution)}" for caution in cautions]
    if caption is not None:
        parts += [f"![Loss curves]({PICTURE})", markdown_text(caption)]
    for title, table, note in sections:
        parts += [f"## {title}", markdown_table(table), note]
    return "\n\n".join(filter(None, parts)) + "\n"
