"""Finished runs on disk, and the paired comparison of two settings."""

import json
import statistics
from pathlib import Path

from scipy import stats

FOLDER = Path(__file__).parents[1] / "data" / "loss"
VERSION = 2


def gain_kept(loss, alone, synchronous):
    """0 is the loss of one node alone, and 1 that of all nodes in step."""
    return (alone - loss) / (alone - synchronous)


class Results:
    """One JSON line for each run, so that an interrupted series goes on where it stopped."""

    def __init__(self, path):
        self.path = Path(path)
        rows = map(json.loads, self.path.read_text().splitlines()) if self.path.exists() else ()
        self.rows = {(row["name"], row["seed"]): row for row in rows}
        if any(row["version"] != VERSION for row in self.rows.values()):
            raise SystemExit(f"{path} holds runs of another task. Move it away, or pass another --output.")

    def add(self, name, seed, **figures):
        row = self.rows[name, seed] = {"version": VERSION, "name": name, "seed": seed, **figures}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            print(json.dumps(row), file=file)

    def losses(self, name):
        return {seed: row["loss"] for (each, seed), row in self.rows.items() if each == name}

    def change(self, name, twin):
        """The count of shared seeds, the mean change of loss on them, and half its 95% interval (Student's t)."""
        twins = self.losses(twin)
        changes = [loss / twins[seed] - 1 for seed, loss in self.losses(name).items() if seed in twins]
        if len(changes) < 2:
            return len(changes), changes[0] if changes else float("nan"), float("nan")
        return (
            len(changes),
            statistics.mean(changes),
            stats.sem(changes) * stats.t.ppf(0.975, len(changes) - 1),
        )
