"""The race's tables and its picture."""

from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.race.contenders import ENTRANTS
from benchmarks.race.hosts import Link
from benchmarks.race.results import Race

COLOURS = ["#1f6fb4", "#17becf", "#d62728", "#e8961e", "#8c5bb5", "#3a9a3a", "#8a8a8a"]


def times_table(race: Race, links: list[Link]) -> str:
    """Tabulate each entrant's best time, with the first on each link in bold."""
    columns = []
    for link in links:
        best = [race.best(entrant, link) for entrant in ENTRANTS]
        times = [race.seconds(trial, link) if trial else None for trial in best]
        first = min(filter(None, times), default=0)
        columns.append(["" if s is None else f"**{s:.1f}**" if s == first else f"{s:.1f}" for s in times])
    return _table(["seconds to the target", *map(str, links)], zip(ENTRANTS.values(), *columns, strict=True))


def winners_table(race: Race, links: list[Link]) -> str:
    """Tabulate LoCo's best setting and the best peer's on each link."""
    rows = [[link, *(f"`{trial.setting}`" for trial in race.finalists(link))] for link in links]
    return _table(["link", "our best", "the best peer"], rows)


def check_table(race: Race, links: list[Link]) -> str:
    """Tabulate the finalists' composed times beside those of their whole runs."""
    rows = [
        [link, f"`{trial.setting}`", f"{race.seconds(trial, link):.1f}", f"{seconds:.1f}"]
        for link in links
        for trial in race.finalists(link)
        if (seconds := race.by_the_clock(trial, link))
    ]
    return _table(["link", "setting", "composed", "by the clock"], rows)


def _table(head, rows) -> str:
    lines = [" | ".join(map(str, row)) for row in (head, ["---"] * len(head), *rows)]
    return "\n".join(f"| {line} |" for line in lines)


def draw(race: Race, links: list[Link], path: Path) -> None:
    """Save a plot of each entrant's best loss curve against time, with one panel for each link."""
    figure = Figure(figsize=(3.2 * max(3, len(links)), 4.2), layout="constrained")
    panels = figure.subplots(1, len(links), sharey=True, squeeze=False)[0]
    lines = {}
    for axes, link in zip(panels, links, strict=True):
        ends = []
        for (entrant, label), colour in zip(ENTRANTS.items(), COLOURS, strict=True):
            if trial := race.best(entrant, link):
                curve = [point for point in race.curves[str(trial)] if point[0] <= race.batches(trial)]
                seconds = [race.seconds(trial, link, done) for done, _ in curve]
                width = 2.2 if trial.setting.method == "loco" else 1.1
                style = {
                    "color": colour,
                    "linewidth": width,
                    "marker": "o",
                    "markevery": [-1],
                    "markersize": 4,
                }
                (lines[label],) = axes.plot(seconds, [loss for _, loss in curve], **style)
                ends.append(seconds[-1])
        axes.axhline(race.target, color="black", linestyle=":", linewidth=1)
        axes.set(title=str(link), xlabel="seconds", xlim=(0, min(1.05 * max(ends), 3 * min(ends))))
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set(ylabel="held-out loss", ylim=(race.target - 0.08, race.target + 1))
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle("Each method's best trial on two CPU hosts; the dotted line is the target", fontsize=11)
    figure.savefig(path, dpi=110)
