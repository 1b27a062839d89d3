"""The doctor's report and its parts.

The names of the fields are the keys of the JSON output. This module must not import torch.
"""

import dataclasses
import json
import math
from dataclasses import dataclass, field
from typing import Any

from loco_hf.runs.doctor.facts import Node

JSON_VERSION = 1


@dataclass(frozen=True)
class Link:
    """One measured link: from one node to another, or among the ranks of one node.

    Nodes are numbered as in `Report.nodes`.
    """

    source: int
    target: int
    bits_per_second: float
    round_trip_seconds: float


@dataclass(frozen=True)
class Links:
    """A set of measured links, with the slowest rate and the longest round trip, which every step waits for."""

    bits_per_second: float
    round_trip_seconds: float
    links: tuple[Link, ...]

    @classmethod
    def of(cls, links: list[Link]) -> "Links":
        """Summarize `links` by the worst rate and round trip among them."""
        rate = min(link.bits_per_second for link in links)
        return cls(rate, max(link.round_trip_seconds for link in links), tuple(links))


@dataclass(frozen=True)
class Finding:
    """A warning about a likely cause of slowness or trouble, which does not fail the run."""

    code: str
    text: str
    nodes: tuple[int, ...] = ()


@dataclass(frozen=True)
class Kernels:
    """The result of checking and timing one backend's kernels on one kind of device."""

    device: str
    backend: str
    failure: str | None = None
    values_per_second: float | None = None  # each encoded with feedback, and decoded


@dataclass(frozen=True)
class Trial:
    """The result of training briefly with one mode under one wrapper.

    Errors are relative to the run without LoCo, and are those of the worst rank.
    """

    wrapper: str
    mode: str
    failure: str | None = None
    gradient_error: float | None = None
    gradient_limit: float | None = None
    output_error: float | None = None
    self_check_error: float | None = None
    step_seconds: float | None = None


@dataclass(frozen=True)
class Setting:
    """The advice for a typical job under one sharding."""

    sharding: str
    mode: str | None  # the best with this sharding on all the nodes; None if the job does not fit
    text: str
    plan: str  # the `loco plan` command that gives this projection
    faster_setup: str | None = None  # the recommended setup, where it is clearly faster than `mode`


@dataclass
class Report:
    """Everything that the doctor has found so far.

    It is filled in stage by stage, so that a run that is stopped still leaves what it had found.
    """

    unfinished: str | None = "starting"  # the stage that is running, or that was when the run stopped
    failures: list[str] = field(default_factory=list)
    quick: bool = False
    backend: str | None = None
    nodes: list[Node] = field(default_factory=list)
    inside_node: Links | None = None
    between_nodes: Links | None = None
    findings: list[Finding] = field(default_factory=list)
    kernels: list[Kernels] = field(default_factory=list)
    matmul_flops: float | None = None
    gpu_memory: int | None = None
    model_parameters: int | None = None
    modes: list[Trial] = field(default_factory=list)
    advice: list[Setting] = field(default_factory=list)
    seconds: float = 0.0

    @property
    def passed(self) -> bool:
        """Return whether every stage finished and no check failed."""
        return self.unfinished is None and not self.failures

    def as_json(self) -> str:
        """Write the report as JSON, with null for any number that is not finite."""

        def plain(items: list[tuple[str, Any]]) -> dict[str, Any]:  # JSON has no NaN.
            return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in items}

        fields = dataclasses.asdict(self, dict_factory=plain)
        return json.dumps({"version": JSON_VERSION, "passed": self.passed, **fields}, indent=2) + "\n"


def format_rate(bits_per_second: float) -> str:
    """Write a rate in Mbit/s or Gbit/s, to about three digits."""
    unit, size = ("Gbit/s", 1e9) if bits_per_second >= 1e9 else ("Mbit/s", 1e6)
    scaled = bits_per_second / size
    return f"{scaled:,.0f} {unit}" if scaled >= 100 else f"{scaled:.3g} {unit}"
