"""The race's data files, and the times that follow from them."""

import json
import math
import statistics
from dataclasses import asdict
from pathlib import Path
from typing import Any

from benchmarks.race.contenders import PEERS, Setting
from benchmarks.race.hosts import Link
from benchmarks.race.measure import Trial

VERSION = 1
FOLDER = Path(__file__).parents[1] / "data" / "race"


class Records:
    """A folder of files with one JSON line for each measurement, so that an interrupted series can go on."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def add(self, kind: str, link: Link | None = None, **figures: Any) -> None:
        """Append one measurement to the file for its `kind`."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with (self.folder / f"{kind}.jsonl").open("a") as file:
            print(json.dumps({"version": VERSION, **(asdict(link) if link else {}), **figures}), file=file)

    def read(self, kind: str) -> list[dict[str, Any]]:
        """Return all measurements of a `kind`."""
        path = self.folder / f"{kind}.jsonl"
        rows = list(map(json.loads, path.read_text().splitlines())) if path.exists() else []
        if any(row["version"] != VERSION for row in rows):
            raise SystemExit(f"{path} has another format version. Move it away, or pass another --output.")
        return rows


class Race(Records):
    """The measurements of the race on the small GPT."""

    def __init__(self, folder: Path, trials: list[Trial], reference: list[Trial]) -> None:
        super().__init__(folder)
        self.trials, self.reference = trials, reference
        self.reload()

    def reload(self) -> None:
        """Read what the hosts have added."""
        self.curves = {row["trial"]: row["curve"] for row in self.read("trials")}
        self.timings, self.whole_runs = self.read("timings"), self.read("whole")

    @property
    def target(self) -> float:
        """The loss to reach, which is the lowest at which a reference trial ends."""
        return min(self.curves[str(trial)][-1][1] for trial in self.reference)

    def batches(self, trial: Trial) -> float:
        """Return the batches that a host takes until the loss is first seen at the target, or inf."""
        curve = self.curves.get(str(trial), ())
        return next((done for done, loss in curve if loss <= self.target), math.inf)

    def passes(self, setting: Setting, link: Link) -> list[float]:
        """Return every timing of one batch of `setting` on `link`, in seconds."""
        rows = (row for row in self.timings if row["setting"] == str(setting) and link_of(row) == link)
        return [row["seconds"] for row in rows]

    def seconds(self, trial: Trial, link: Link, batches: float | None = None) -> float:
        """Return the time to the target, or for `batches`. It is inf where a timing is missing."""
        total = 0.0
        for setting, count in trial.setting.phases(self.batches(trial) if batches is None else batches):
            total += count and count * statistics.median(self.passes(setting, link) or [math.inf])
        return total

    def by_the_clock(self, trial: Trial, link: Link) -> float | None:
        """Return the median time of a trial's whole runs on `link`, or None if it has none."""
        runs = [
            run["seconds"] for run in self.whole_runs if (run["trial"], link_of(run)) == (str(trial), link)
        ]
        return statistics.median(runs) if runs else None

    def best(self, entrant: str, link: Link) -> Trial | None:
        """Return an entrant's fastest trial on `link`, or None if none has been timed."""
        own = [trial for trial in self.trials if trial.setting.entrant == entrant]
        timed = [trial for trial in own if self.seconds(trial, link) < math.inf]
        return min(timed, key=lambda trial: self.seconds(trial, link), default=None)

    def finalists(self, link: Link) -> list[Trial]:
        """Return LoCo's fastest trial on `link`, and the fastest of any peer."""
        sides = [
            [trial for trial in self.trials if trial.setting.method in methods]
            for methods in (["loco"], PEERS)
        ]
        return [min(side, key=lambda trial: self.seconds(trial, link)) for side in sides]


def link_of(row: dict[str, Any]) -> Link:
    """Return the link on which a stored measurement was made."""
    return Link(row["mbit"], row["round_trip_seconds"])
