"""Finished runs on disk, and the paired comparison of two settings."""

import json
import statistics
from pathlib import Path

from scipy import stats

FOLDER = Path(__file__).parents[1] / "data" / "loss"
VERSION = 2


def gain_kept(loss, alone, synchronous):
    """Place `loss` on a scale on which 0 is the loss of one node alone, and 1 that of synchronous training."""
    return (alone - loss) / (alone - synchronous)


def paired_change(losses, baselines):
    """Compare two mappings from seed to loss, on the seeds that both have.

    It returns the number of those seeds, the mean relative change, and half of its 95% interval (Student's t).
    """
    changes = [loss / baselines[seed] - 1 for seed, loss in losses.items() if seed in baselines]
    if len(changes) < 2:
        return len(changes), changes[0] if changes else float("nan"), float("nan")
    return len(changes), statistics.mean(changes), stats.sem(changes) * stats.t.ppf(0.975, len(changes) - 1)


class Results:
    """A file with one JSON line for each run, so that an interrupted series goes on where it stopped."""

    def __init__(self, path):
        self.path = Path(path)
        rows = map(json.loads, self.path.read_text().splitlines()) if self.path.exists() else ()
        self.rows = {(row["name"], row["seed"]): row for row in rows}
        if any(row["version"] != VERSION for row in self.rows.values()):
            raise SystemExit(f"{path} holds runs of another task. Move it away, or pass another --output.")

    def add(self, name, seed, **figures):
        """Append a finished run to the file."""
        row = self.rows[name, seed] = {"version": VERSION, "name": name, "seed": seed, **figures}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            print(json.dumps(row), file=file)

    def losses(self, name):
        """Return a setting's loss for each seed that has run."""
        return {seed: row["loss"] for (each, seed), row in self.rows.items() if each == name}

    def change(self, name, baseline):
        """Return the `paired_change` of a setting's loss against its baseline's."""
        return paired_change(self.losses(name), self.losses(baseline))
