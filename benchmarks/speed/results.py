"""The benchmark's data files, and what follows from them."""

import json
import math
import statistics
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.speed.contenders import CONTENDERS
from loco_hf.runs.cost import RUNTIMES, Cluster, Job, predict

VERSION = 1
PARTS = ("speed", "ten-times", "overlap", "latency", "latency-deep")
SPEED, TEN_TIMES, OVERLAP, LATENCY, DEEP_LATENCY = PARTS
BASELINES = {
    contender.sharding: name for name, contender in CONTENDERS.items() if contender.label == "baseline"
}


@dataclass(frozen=True)
class Results:
    """The measurements of one part of the benchmark. A rate is in Mbit/s, or None for unshaped."""

    setting: dict[str, Any]
    runs: dict[str, dict[str, Any]]

    @property
    def rates(self) -> list[float | None]:
        """The rates that were measured, in order."""
        return list(dict.fromkeys(link["mbit"] for link in next(iter(self.runs.values()))["links"]))

    @property
    def stolen_share(self) -> float:
        """The mean fraction of the cores' time that the hypervisor took from the worst-hit contender.

        Older files did not record it, and count as 0.
        """
        return max(
            statistics.mean(link.get("stolen_share", 0) for link in run["links"])
            for run in self.runs.values()
        )

    def link(self, name: str, mbit: float | None) -> dict[str, Any]:
        """Return a contender's measurement at a rate. Of several, it is the one with the median step."""
        links = [link for link in self.runs[name]["links"] if link["mbit"] == mbit]
        return sorted(links, key=lambda link: link["step_seconds"])[len(links) // 2]

    def seconds(self, name: str, mbit: float | None) -> float:
        """Return a contender's step time at a rate."""
        return self.link(name, mbit)["step_seconds"]

    def speed_up(self, name: str, peer: str, mbit: float | None) -> float:
        """Return how many times faster than `peer` a contender's step is at a rate."""
        return self.seconds(peer, mbit) / self.seconds(name, mbit)

    def limit(self, name: str, mbit: float) -> float:
        """Return the step time with perfect overlap: the unshaped step, or its bytes' time on the link if longer."""
        return max(self.seconds(name, None), self.link(name, None)["bytes_per_step"] * 8e-6 / mbit)

    def round_trips(self, name: str) -> float:
        """Return what latency adds to a contender's step, in round trips."""
        without, with_it = self.runs[name]["links"]
        return (with_it["step_seconds"] - without["step_seconds"]) / with_it["round_trip_seconds"]

    def planned_round_trips(self, name: str) -> float:
        """Return what `loco plan` predicts for `round_trips`."""
        without, with_it = self.runs[name]["links"]
        trip = with_it["round_trip_seconds"]
        near, far = (self._predict(name, without["step_seconds"], math.inf, each) for each in (0, trip))
        return (far - near) / trip

    def planned(self, name: str, mbit: float) -> float:
        """Return the step that `loco plan --device cpu` predicts from the baseline's unshaped step and the rate."""
        # The plan wants compute alone, and even on an unshaped link the baseline's cores spend time on sending.
        compute = self.seconds(baseline_of(name), None) - self._predict(baseline_of(name), 0, math.inf)
        return self._predict(name, compute, mbit)

    def _predict(self, name: str, compute: float, mbit: float, round_trip_seconds: float = 0) -> float:
        contender = CONTENDERS[name]
        bits = 32 if contender.sharding == "ddp" and contender.hook is None else 16
        layers = self.setting["workload"]["layers"]
        job = Job(
            self.runs[name]["parameters"], compute, contender.sharding, gradient_bits=bits, layers=layers
        )
        cluster = Cluster(2, 1, mbit * 1e6 / 8, round_trip_seconds=round_trip_seconds)
        return predict(job, cluster, RUNTIMES["cpu"], contender.loco).step_seconds


def baseline_of(name: str) -> str:
    """Return the name of the contender that runs the same wrapper as it comes."""
    return BASELINES[CONTENDERS[name].sharding]


def path_of(folder: Path, part: str) -> Path:
    """Return the path of a part's data file."""
    return folder / f"{part}.json"


def save(folder: Path, part: str, setting: dict[str, Any], runs: list[dict[str, Any]]) -> None:
    """Write a part's data file, with one line for each run."""
    folder.mkdir(parents=True, exist_ok=True)
    head = json.dumps({"version": VERSION, "setting": setting})[:-1]
    text = f'{head}, "runs": [\n' + ",\n".join(map(json.dumps, runs)) + "\n]}\n"
    path_of(folder, part).write_text(text, encoding="utf-8")


def load(folder: Path, part: str) -> Results | None:
    """Read a part's data file, or return None if there is none."""
    path = path_of(folder, part)
    if not path.exists():
        return None
    data = json.loads(path.read_text(encoding="utf-8"))
    if data.get("version") != VERSION:
        raise ValueError(f"{path} has format version {data.get('version')}; this reads version {VERSION}.")
    return Results(data["setting"], {run["contender"]: run for run in data["runs"]})
