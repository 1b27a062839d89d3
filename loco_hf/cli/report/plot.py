"""The picture of `loco report`: the loss curves, and their distance from the baseline's."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from loco_hf.cli.tables import printable
from loco_hf.errors import LoCoError
from loco_hf.runs.evaluation.compare import reference_for
from loco_hf.runs.evaluation.folders import Curve, Run

# Curves that agree lie on top of each other, so each gets its own dashes as well as its own colour.
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "oxs+^d"
_LONGEST_LABEL = 48
_GAP = "Training loss minus the 16-bit run's"


def draw_losses(runs: Sequence[Run], path: Path) -> str | None:
    """Draw the runs' losses into `path`, and return the picture's caption, which may be empty.

    If no run has logged a loss, nothing is drawn and None is returned.
    """
    panels = {
        "Training loss": [run.train_curve for run in runs],
        _GAP: [_gap(run, runs) for run in runs],
        "Held-out loss": [run.eval_curve for run in runs],
    }
    panels = {title: curves for title, curves in panels.items() if any(curves)}
    if not panels:
        return None
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise LoCoError('The picture needs matplotlib: pip install ".[recipes]" in a clone.') from None

    legend_rows = (len(runs) + 2) // 3
    figure = Figure(figsize=(max(4.4 * len(panels), 8), 3.6 + 0.25 * legend_rows), layout="constrained")
    last_step = max(step for curves in panels.values() for curve in curves for step in curve)
    handles: dict[int, Any] = {}  # The line or bar that stands for each run in the legend.
    for axes, title in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        axes.set_title(title)
        if len({step for curve in panels[title] for step in curve}) == 1:
            handles = _draw_bars(axes, panels[title]) | handles
        else:
            handles |= _draw_curves(axes, panels[title], last_step)
            if title == "Training loss":
                _mark_node_changes(axes, runs)
        if title == _GAP:
            axes.axhline(0, color="0.4", linewidth=0.8, zorder=1)
        axes.ticklabel_format(axis="y", useOffset=False)
    caption = _draw_legend(figure, runs, dict(sorted(handles.items())))
    figure.savefig(path, dpi=130)
    return caption


def _draw_legend(figure: Any, runs: Sequence[Run], handles: dict[int, Any]) -> str:
    """Name the runs. One whose name no installed font can draw gets a number, which the caption explains."""
    from loco_hf.cli.report.fonts import families_for

    legend = figure.legend(
        list(handles.values()),
        list(map(str, handles)),
        loc="outside lower center",
        ncols=min(len(handles), 3),
        frameon=False,
        handlelength=3,
    )
    numbered = []
    # Set afterwards, as plain text: matplotlib reads `$` as mathematics and hides a label starting in `_`.
    for text, index in zip(legend.get_texts(), handles, strict=True):
        label = printable(runs[index].label)
        label = label if len(label) <= _LONGEST_LABEL else "…" + label[-_LONGEST_LABEL:]
        if families := families_for(label):
            text.set_fontfamily(families)
        else:
            label = f"run {index + 1}"
            numbered.append(f"{label} is {runs[index].label}")
        text.set(text=label + (" (stopped)" if runs[index].stopped_at else ""), parse_math=False)
    return (
        f"In the picture, {'; '.join(numbered)}. No installed font has those characters." if numbered else ""
    )


def _draw_curves(axes: Any, curves: list[Curve], last_step: int) -> dict[int, Any]:
    from matplotlib.ticker import MaxNLocator

    lines = {}
    for index, curve in enumerate(curves):
        if curve:
            steps, losses = zip(*sorted(curve.items()), strict=True)
            (lines[index],) = axes.plot(
                steps,
                losses,
                color=f"C{index % 10}",
                linestyle=_DASHES[index % len(_DASHES)],
                linewidth=1.4,
                marker=_MARKERS[index % len(_MARKERS)] if len(curve) <= 20 else None,
                fillstyle="none",
            )
    axes.set(xlabel="optimizer step", xlim=(-0.04 * last_step, 1.04 * last_step))
    axes.xaxis.set_major_locator(MaxNLocator(nbins=7, integer=True, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.3)
    if all(len(curve) <= 2 for curve in curves):
        _write_values(axes, curves, last_step)
    return lines


def _mark_node_changes(axes: Any, runs: Sequence[Run]) -> None:
    """Draw a line in a run's colour at each step where it lost or gained nodes."""
    for index, run in enumerate(runs):
        for change in run.node_changes:
            words = [
                f"{count} {word}"
                for count, word in ((change.lost, "lost"), (change.joined, "joined"))
                if count
            ]
            color, place = f"C{index % 10}", axes.get_xaxis_transform()
            axes.axvline(change.step, color=color, linewidth=0.8, alpha=0.6)
            axes.text(
                change.step,
                0.98,
                ", ".join(words),
                transform=place,
                color=color,
                rotation=90,
                ha="right",
                va="top",
                fontsize=8,
            )


def _write_values(axes: Any, curves: list[Curve], last_step: int) -> None:
    """Write the values beside their points, since points that agree hide each other."""
    axes.margins(y=0.1 + 0.08 * len(curves))
    for step in {step for curve in curves for step in curve}:
        values = {index: curve[step] for index, curve in enumerate(curves) if step in curve}
        # A loss mostly falls, so its line leaves room above the first point and below the last.
        early = step < last_step / 2
        for place, (index, loss) in enumerate(values.items()):
            axes.annotate(
                f"{loss:.4f}",
                (step, (max if early else min)(values.values())),
                xytext=(0, 11 * (len(values) - place if early else -1 - place)),
                textcoords="offset points",
                ha="left" if early else "right",
                va="center",
                color=f"C{index % 10}",
                fontsize=9,
                bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5},
            )


def _draw_bars(axes: Any, curves: list[Curve]) -> dict[int, Any]:
    """Draw a bar for each run, where all have only one value, as when they are shorter than `logging_steps`."""
    bars = {}
    for index, curve in enumerate(curves):
        for step, loss in curve.items():
            bars[index] = axes.bar(index, loss if math.isfinite(loss) else 0, 0.6, color=f"C{index % 10}")
            axes.bar_label(bars[index], [f"{loss:.4f}"], padding=2)
            axes.set_xlabel(f"logged once, at step {step}")
    axes.set(xlim=(-0.7, len(curves) - 0.3), xticks=[])
    axes.margins(y=0.15)
    return bars


def _gap(run: Run, runs: Sequence[Run]) -> Curve:
    """Return a run's training loss minus its baseline's."""
    reference = reference_for(run, runs)
    # A logged loss is a mean since the last log, so only curves logged at the same steps compare.
    pairs = zip(
        sorted(run.train_curve.items()),
        sorted(reference.train_curve.items()) if reference else [],
        strict=False,
    )
    return {step: loss - other for (step, loss), (other_step, other) in pairs if step == other_step}
