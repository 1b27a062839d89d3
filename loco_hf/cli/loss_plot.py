"""The picture of `loco report`: loss curves, and their distance from the 16-bit run's."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from loco_hf.cli.tables import printable
from loco_hf.errors import LoCoError
from loco_hf.runs.evaluation.compare import Curve, Run, reference_for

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
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for index, curve in enumerate(curves):
            if curve:
                # A line from "before" to "after" would show a curve that nobody measured.
                dashes = _DASHES[index % len(_DASHES)] if len(curve) > 2 else "none"
                style = {"color": f"C{index % 10}", "linestyle": dashes}
                marker = _MARKERS[index % len(_MARKERS)] if len(curve) <= 20 else None
                steps, losses = zip(*sorted(curve.items()), strict=True)
                (line,) = axes.plot(steps, losses, marker=marker, fillstyle="none", linewidth=1.4, **style)
                handles.setdefault(index, line)
        if "minus" in title:
            axes.axhline(0, color="0.4", linewidth=0.8, zorder=1)
        axes.set(title=title, xlabel="optimizer step")
        axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True))
        axes.grid(alpha=0.3)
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


def _gap(run: Run, runs: Sequence[Run]) -> Curve:
    reference = reference_for(run, runs)
    # A logged loss is a mean since the last log, so only curves logged at the same steps compare.
    pairs = zip(
        sorted(run.train_curve.items()),
        sorted(reference.train_curve.items()) if reference else [],
        strict=False,
    )
    return {step: loss - other for (step, loss), (other_step, other) in pairs if step == other_step}
