"""The recorded measurements of runs that lose nodes, and the tables that the docs show."""

import statistics
from pathlib import Path

from benchmarks.elastic.restart import PARTS
from benchmarks.race.results import Records

FOLDER = Path(__file__).parents[1] / "data" / "elastic"


class Results(Records):
    """The three measurements."""

    def restart_table(self):
        """Tabulate the mean seconds from a kill to the next step."""
        runs = self.read("restart")
        totals = {
            "**LoCo, in all**": [sum(run["parts"].values()) for run in runs],
            "**torchft**": [run["torchft"] for run in runs],
        }
        parts = {text: [run["parts"][name] for run in runs] for name, text in PARTS.items()}
        rows = [
            [name, f"{statistics.mean(each):.1f}", f"{max(each):.1f}"]
            for name, each in (parts | totals).items()
        ]
        return _table(["seconds in which", "mean", "most"], rows)

    def excess_losses(self, kind="kills"):
        """Return each run's held-out loss over that of its undisturbed run, less one."""
        return [run["loss"] / run["baseline_loss"] - 1 for run in self.read(kind)]

    def kills_table(self):
        """Tabulate the runs with kills, and the control."""
        rows = []
        for name, kind in (("with snapshots", "kills"), ("control: the weights are not restored", "control")):
            runs, excess = self.read(kind), self.excess_losses(kind)
            spread = f" ({min(excess):+.2%} to {max(excess):+.2%})" * (len(runs) > 1)
            counts = len(runs), sum(run["kills"] for run in runs), max(run["most_repeated"] for run in runs)
            rows.append([name, *map(str, counts), f"{statistics.mean(excess):+.2%}{spread}"])
        return _table(["", "runs", "kills", "most steps repeated", "held-out loss against undisturbed"], rows)

    def cost_table(self):
        """Tabulate the time of each fine-tune, without snapshots and with them."""
        seconds = {
            on: [run["seconds"] for run in self.read("cost") if run["elastic"] == on] for on in (False, True)
        }
        rows = [
            [f"`elastic={on}`", ", ".join(map(str, each)), f"{sum(each) / sum(seconds[False]):.3f}"]
            for on, each in seconds.items()
        ]
        return _table(["", "seconds", "ratio"], rows)


def _table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
