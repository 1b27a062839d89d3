"""The benchmark's picture: one panel of step times for each rate."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.speed.contenders import CONTENDERS, WRAPPERS
from benchmarks.speed.results import Results, baseline_of

LOCO_COLOUR, PEER_COLOUR = "#1f6fb4", "#b4b4b4"


def draw(speed: Results, path: Path) -> None:
    """Save a bar chart of every contender's step time to `path`."""
    rows: list[str] = []
    for sharding in WRAPPERS:
        names = [name for name in speed.runs if CONTENDERS[name].sharding == sharding]
        rows += [WRAPPERS[sharding], *names] if names else []
    rates = sorted(speed.rates, key=lambda mbit: mbit or float("inf"))
    figure = Figure(figsize=(max(8, 2.4 + 2.3 * len(rates)), 1.4 + 0.25 * len(rows)), layout="constrained")
    panels = figure.subplots(1, len(rates), sharey=True, squeeze=False)[0]
    places = {name: row for row, name in enumerate(rows) if name in speed.runs}
    colours = [LOCO_COLOUR if CONTENDERS[name].label.startswith("LoCo") else PEER_COLOUR for name in places]
    for axes, mbit in zip(panels, rates, strict=True):
        seconds = [speed.seconds(name, mbit) for name in places]
        bars = axes.barh(list(places.values()), seconds, color=colours, height=0.75)
        axes.bar_label(bars, [_gain(speed, name, mbit) for name in places], padding=3, fontsize=8)
        axes.set(xlim=(0, 1.25 * max(seconds)), xlabel="seconds a step")
        axes.set_title("unshaped" if mbit is None else f"{mbit:g} Mbit/s", fontsize=11)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(axis="y", length=0)

    labels = [CONTENDERS[row].label if row in places else row for row in rows]
    panels[0].set_yticks(range(len(rows)), labels, fontsize=9)
    panels[0].set_ylim(len(rows) - 0.4, -0.6)
    for label, row in zip(panels[0].get_yticklabels(), rows, strict=True):
        label.set_fontweight("normal" if row in places else "bold")
    size = next(iter(speed.runs.values()))["parameters"] / 1e6
    kind = "CPU processes" if speed.setting["device"] == "cpu" else speed.setting["processor"]
    title = f"Llama of {size:.3g}M parameters, {kind}, {speed.setting['place']}; labels are speed-ups over the baseline"
    figure.suptitle(title, fontsize=10, parse_math=False)
    figure.savefig(path, dpi=120)


def _gain(speed: Results, name: str, mbit: float | None) -> str:
    baseline = baseline_of(name)
    return (
        f"{speed.speed_up(name, baseline, mbit):.2f}x" if baseline != name and baseline in speed.runs else ""
    )
