"""The picture of `loco report`: loss curves, and their distance from the 16-bit run's."""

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


def draw_losses(runs: Sequence[Run], path: Path) -> bool:
    """Draw into `path`, unless no run has a curve."""
    panels = {
        "Training loss": [run.train_curve for run in runs],
        "Training loss minus the 16-bit run's": [_gap(run, runs) for run in runs],
        "Held-out loss": [run.eval_curve for run in runs],
    }
    panels = {title: curves for title, curves in panels.items() if any(curves)}
    if not panels:
        return False
    try:
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator
    except ImportError:
        raise LoCoError('The picture needs matplotlib: pip install ".[recipes]" in a clone.') from None

    legend_rows = (len(runs) + 2) // 3
    figure = Figure(figsize=(max(4.4 * len(panels), 8), 3.6 + 0.25 * legend_rows), layout="constrained")
    handles: dict[int, Any] = {}
    last_step = max(step for curves in panels.values() for curve in curves for step in curve)
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        steps = {step for curve in curves for step in curve}
        if len(steps) == 1:
            drawn = _draw_bars(axes, curves)
            axes.set(title=title, xlabel=f"logged once, at step {min(steps)}", xticks=[])
        else:
            drawn = _draw_curves(axes, curves)
            axes.set(title=title, xlabel="optimizer step", xlim=(-0.04 * last_step, 1.04 * last_step))
            axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, steps=[1, 2, 5, 10]))
            axes.grid(alpha=0.3)
        handles = drawn | handles if len(steps) < 2 else handles | drawn
        if "minus" in title:
            axes.axhline(0, color="0.4", linewidth=0.8, zorder=1)
        axes.ticklabel_format(axis="y", useOffset=False)
    order = sorted(handles)
    legend = figure.legend(
        [handles[index] for index in order],
        [str(index) for index in order],
        loc="outside lower center",
        ncols=min(len(order), 3),
        frameon=False,
        handlelength=3,
    )
    # Set afterwards, as plain text: matplotlib reads `$` as mathematics and hides a label starting in `_`.
    for text, index in zip(legend.get_texts(), order, strict=True):
        label = printable(runs[index].label)
        text.set(
            text=label if len(label) <= _LONGEST_LABEL else "…" + label[-_LONGEST_LABEL:], parse_math=False
        )
    figure.savefig(path, dpi=130)
    return True


def _draw_curves(axes: Any, curves: list[Curve]) -> dict[int, Any]:
    lines = {}
    for index, curve in enumerate(curves):
        if curve:
            steps, losses = zip(*sorted(curve.items()), strict=True)
            (lines[index],) = axes.plot(
                steps,
                losses,
                color=f"C{index % 10}",
                # A line from "before" to "after" would show a curve that nobody measured.
                linestyle=_DASHES[index % len(_DASHES)] if len(curve) > 2 else "none",
                linewidth=1.4,
                marker=_MARKERS[index % len(_MARKERS)] if len(curve) <= 20 else None,
                fillstyle="none",
            )
    if all(
        len(curve) <= 2 for curve in curves
    ):  # Dots that agree hide each other, so their values are listed.
        middle = sum(axes.get_ylim()) / 2
        for step in {step for curve in curves for step in curve}:
            values = {index: curve[step] for index, curve in enumerate(curves) if step in curve}
            high, early = max(values.values()) > middle, step < max(map(max, filter(None, curves))) / 2
            for place, (index, loss) in enumerate(values.items()):
                axes.annotate(
                    f"{loss:.4f}",
                    (step, max(values.values())),
                    xytext=(8 if early else -8, -11 * (place if high else place + 1 - len(values))),
                    textcoords="offset points",
                    ha="left" if early else "right",
                    va="center",
                    color=f"C{index % 10}",
                    fontsize=9,
                )
    return lines


def _draw_bars(axes: Any, curves: list[Curve]) -> dict[int, Any]:
    """One value a run is no curve, as in a run that is shorter than its `logging_steps`."""
    bars = {}
    for index, curve in enumerate(curves):
        for loss in curve.values():
            bars[index] = axes.bar(index, loss if math.isfinite(loss) else 0, 0.6, color=f"C{index % 10}")
            axes.bar_label(bars[index], [f"{loss:.4f}"], padding=2)
    axes.set_xlim(-0.7, len(curves) - 0.3)
    axes.margins(y=0.15)
    return bars


def _gap(run: Run, runs: Sequence[Run]) -> Curve:
    reference = reference_for(run, runs)
    # A logged loss is a mean since the last log, so only curves logged at the same steps compare.
    pairs = zip(
        sorted(run.train_curve.items()),
        sorted(reference.train_curve.items()) if reference else [],
        strict=False,
    )
    return {step: loss - other for (step, loss), (other_step, other) in pairs if step == other_step}
