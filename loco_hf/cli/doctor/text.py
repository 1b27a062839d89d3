"""The doctor's report in words, each part as soon as it is known."""

import textwrap
from collections import Counter
from collections.abc import Iterator
from typing import TextIO

from loco_hf.cli.tables import printable, text_table
from loco_hf.runs.cost.advice import WRAPPER_NAMES
from loco_hf.runs.cost.modes import WITHOUT_LOCO
from loco_hf.runs.doctor.results import Finding, Links, Report, Setting, Trial, format_rate

WIDTH, INDENT = 100, 10
MOST_NAMED = 8


class Narrator:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._told: set[str] = set()

    def tell(self, report: Report, last: bool) -> None:
        if report.nodes[0].ranks or last:
            self._say(*_machines(report))
        self._say(*_measurements(report), *map(_finding, report.findings))
        if last:
            self._say(*_trials(report), *_verdict(report))

    def tell_trouble(self, report: Report) -> None:
        self._say(*map(_finding, report.findings), *(_entry("FAILED", text) for text in report.failures))

    def _say(self, *parts: str) -> None:
        for part in parts:
            if part not in self._told:
                self._told.add(part)
                print(part, file=self._stream, flush=True)


def _machines(report: Report) -> Iterator[str]:
    nodes = report.nodes
    yield _entry("Versions", ", ".join(f"{name} {version}" for name, version in nodes[0].versions.items()))
    if not nodes[0].ranks:  # The ranks never met.
        return
    counts = " or ".join(map(str, sorted({len(node.ranks) for node in nodes})))
    gpus = Counter(name for node in nodes for name in node.gpus)
    devices = ", ".join(f"{count} x {name}" for name, count in gpus.items()) or "the CPU"
    hosts = _some(list(dict.fromkeys(node.host for node in nodes)))
    yield _entry("Ranks", f"{len(nodes)} x {counts} on {devices}, through {report.backend}; hosts: {hosts}")


def _measurements(report: Report) -> Iterator[str]:
    if report.inside_node:
        yield _entry("Inside", f"a node: {_link(report.inside_node, 'a rank')}")
    if report.between_nodes:
        node = report.nodes[0]
        route = ", ".join(node.carried_by)
        if node.nccl and node.nccl.network not in (None, "Socket"):
            route = f"{node.nccl.network} {', '.join(node.nccl.rdma_ports)}".strip()
        through = f"; node 0 sends through {route}" if route else ""
        yield _entry("Between", f"nodes: {_link(report.between_nodes, 'a node')}{through}")
    for kernels in report.kernels:
        result = "FAILED"
        if kernels.values_per_second:
            result = "nothing to compare" if kernels.backend == "reference" else "they match the reference"
            result += f"; {kernels.values_per_second / 1e9:.3g}G values a second"
        yield _entry("Kernels", f"{kernels.backend} on {kernels.device}: {result}")
    if report.model_parameters:
        yield _entry("Modes", f"each against stock, on a model of {report.model_parameters:,} parameters")


def _link(links: Links, whose: str) -> str:
    trip = f"{links.round_trip_seconds * 1e3:.3g} ms"
    return f"{format_rate(links.bits_per_second)} from {whose}, one way; round trip {trip}"


def _finding(finding: Finding) -> str:
    where = f"Node{'s' * (len(finding.nodes) > 1)} {_some(list(map(str, finding.nodes)))}: "
    names_nodes = finding.code in ("slow-link", "nodes-differ") or not finding.nodes
    return _entry("Warning", finding.text if names_nodes else where + finding.text)


def _trials(report: Report) -> Iterator[str]:
    stock = {trial.wrapper: trial.step_seconds for trial in report.modes if trial.mode == "stock"}

    def row(trial: Trial) -> list[str]:
        errors = (
            "" if each is None else f"{each:.1%}" for each in (trial.gradient_error, trial.gradient_limit)
        )
        times = ["", ""]
        if trial.step_seconds:
            times = [
                f"{trial.step_seconds * 1e3:,.1f} ms",
                f"{(stock[trial.wrapper] or 0) / trial.step_seconds:.2f}x",
            ]
        check = "FAILED" if trial.failure else "" if trial.mode == "stock" else "ok"
        return [f"{trial.wrapper} {trial.mode}", *errors, *times, check]

    if report.modes:
        header = ["mode", "gradient error", "limit", "step", "against stock", "check"]
        yield f"\n{text_table([header, *map(row, report.modes)])}\n"
        yield "These steps have almost no compute, so they do not show how a real model will fare.\n"


def _verdict(report: Report) -> Iterator[str]:
    for failure in report.failures:
        yield _entry("FAILED", failure)
    if report.failures:
        trials_passed = (
            report.modes and not report.unfinished and not any(each.failure for each in report.modes)
        )
        yield "\n" + (
            "Every mode passed on the reference kernels, so LOCO_BACKEND=reference is safe, but slow."
            if trials_passed
            else "Do not train with LoCo here until that is put right. For a bug report, add --json FILE."
        )
        return
    if not report.modes:
        yield "\nOne process sends nothing, so no link and no mode was tried. Start two or more."
        return
    yield _entry("Passed", f"all checks, in {report.seconds:.0f} s.")
    if report.quick:
        yield _entry(
            "Note", "With --quick the rates are rough, and so is the setting that follows from them."
        )
    if len(report.nodes) == 1:
        yield _entry(
            "Note", "One machine cannot show how several nodes behave. Run this on all that will train."
        )
    yield _entry("Your job", "can take the place of the size and the tokens in this projection:")
    yield " " * INDENT + report.advice[0].plan
    for setting in report.advice:
        yield _entry("Projected", setting.text)
    yield _entry("Setting", "; ".join(map(_setting, report.advice)))


def _setting(setting: Setting) -> str:
    action = "leave LoCo off"
    if setting.mode not in (None, WITHOUT_LOCO):
        action = f"LoCoConfig({'' if setting.mode == 'default' else setting.mode})"
    faster = f" (but {setting.faster_setup}, is faster)" if setting.faster_setup else ""
    return f"under {WRAPPER_NAMES[setting.sharding]}, {action}{faster}"


def _entry(label: str, text: str) -> str:
    first, rest = label.ljust(INDENT), " " * INDENT
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_on_hyphens=False,
        break_long_words=False,
    )


def _some(names: list[str]) -> str:
    return ", ".join(names[:MOST_NAMED]) + (
        f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
    )
