"""Fit the cost model to the paper's 16-bit throughput, and predict its LoCo throughput.

    python benchmarks/paper_fit.py [--rows]

A series is one model on one cluster at one size, run with 1, 2 and 4 micro-batches a step. Its three
16-bit figures fix two unknowns: the compute of a micro-batch and the link's effective bandwidth.
"""

import argparse
import csv
import itertools
import math
import statistics
from dataclasses import dataclass
from pathlib import Path

from scipy.optimize import nnls

from loco_hf import LoCoConfig
from loco_hf.cli.tables import markdown_table
from loco_hf.runs.cost import Cluster, Job, Runtime, predict

DATA = Path(__file__).parent / "data" / "paper_throughput.csv"
SHARDING = {"megatron": "optimizer", "fsdp": "full"}
GPUS_PER_NODE = 8
# Throughput shows only the communication that was not hidden, and 16-bit runs say nothing of a codec.
RUNTIME = Runtime(codec_speed=math.inf, gradient_overlap=0, weight_overlap=0, stock_scatter_overlap=0)
AS_IN_THE_PAPER = LoCoConfig(column_scales=False)


@dataclass(frozen=True)
class Row:
    """One run of the paper, with its tokens a second in 16 bits and with LoCo."""

    framework: str
    cluster: str
    model: str
    gpus: int
    accumulation: int
    baseline: float
    loco: float


@dataclass(frozen=True)
class Prediction:
    """The tokens a second that the fitted model predicts for one of the paper's runs."""

    row: Row
    baseline: float
    loco: float

    @property
    def speedup_error(self) -> float:
        """The relative error of the predicted speed-up."""
        return (self.loco / self.baseline) / (self.row.loco / self.row.baseline) - 1

    @property
    def throughput_error(self) -> float:
        """The relative error of the predicted throughput with LoCo."""
        return self.loco / self.row.loco - 1


def read_rows() -> list[Row]:
    """Read the paper's figures from the data file."""
    lines = (line for line in DATA.read_text(encoding="utf-8").splitlines() if not line.startswith("#"))
    _, *records = csv.reader(lines)
    return [Row(*r[:3], int(r[3]), int(r[4]), float(r[5]), float(r[6])) for r in records]


def seconds_per_token(row: Row, compute: float, seconds_per_byte: float, config: LoCoConfig | None) -> float:
    """Predict a run's time for one token, given the two unknowns.

    The paper gives no micro-batch size. It and the model's size are folded into the unknowns, so both are 1 here.
    """
    job = Job(1, compute * row.accumulation, SHARDING[row.framework], accumulation=row.accumulation)
    bandwidth = 1 / seconds_per_byte if seconds_per_byte else math.inf
    cluster = Cluster(row.gpus // GPUS_PER_NODE, GPUS_PER_NODE, bandwidth, in_node_bandwidth=math.inf)
    return predict(job, cluster, RUNTIME, config).step_seconds / row.accumulation


def fit_series(series: list[Row]) -> list[Prediction]:
    """Fit the two unknowns to a series' 16-bit throughput, and predict each of its runs."""
    # Without overlap, time is linear in both unknowns. Scaling by throughput fits the relative error.
    terms = [
        [seconds_per_token(row, *unit, None) * row.baseline for unit in ((1, 0), (0, 1))] for row in series
    ]
    unknowns, _ = nnls(terms, [1.0] * len(series))
    return [
        Prediction(
            row, *(1 / seconds_per_token(row, *unknowns, config) for config in (None, AS_IN_THE_PAPER))
        )
        for row in series
    ]


def fit(rows: list[Row]) -> list[Prediction]:
    """Fit each series by itself, and return the predictions for all runs."""
    series = itertools.groupby(rows, key=lambda row: (row.framework, row.cluster, row.model, row.gpus))
    return [prediction for _, group in series for prediction in fit_series(list(group))]


def summary(predictions: list[Prediction]) -> str:
    """Return a Markdown table of the mean and the worst errors for each model."""
    groups: dict[str, list[Prediction]] = {}
    for prediction in predictions:
        groups.setdefault(f"{prediction.row.model}, {prediction.row.framework}", []).append(prediction)
    groups["all"] = predictions
    table = [["runs", "count", "speed-up, mean error", "worst", "LoCo tokens/s, mean error", "worst"]]
    for name, group in groups.items():
        table.append([name, str(len(group))])
        for errors in ([p.speedup_error for p in group], [p.throughput_error for p in group]):
            table[-1] += [f"{statistics.mean(map(abs, errors)):.1%}", f"{max(errors, key=abs):+.1%}"]
    return markdown_table(table)


def details(predictions: list[Prediction]) -> str:
    """Return a Markdown table with the paper's and the predicted figures for every run."""
    table = [["run", "accumulation", "paper's speed-up", "predicted", "paper's LoCo tokens/s", "predicted"]]
    for prediction in predictions:
        row = prediction.row
        speedups = f"{row.loco / row.baseline:.3f}", f"{prediction.loco / prediction.baseline:.3f}"
        name = f"{row.model}, {row.gpus} {row.cluster}"
        table.append([name, str(row.accumulation), *speedups, f"{row.loco:.0f}", f"{prediction.loco:.0f}"])
    return markdown_table(table)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--rows", action="store_true", help="print every run in place of the summary")
    print((details if parser.parse_args().rows else summary)(fit(read_rows())))
