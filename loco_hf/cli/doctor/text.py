"""The doctor's report as text, with each part printed as soon as it is known."""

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


class ReportPrinter:
    """A printer that is given the growing report again and again, and prints each part once."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._printed: set[str] = set()

    def print_new(self, report: Report, last: bool) -> None:
        """Print the parts that are new. The trials and the verdict wait until `last` is true."""
        if report.nodes[0].ranks or last:
            self._print_once(*_machines(report))
        self._print_once(*_measurements(report), *map(_finding, report.findings))
        if last:
            self._print_once(*_trials(report), *_verdict(report))

    def print_problems(self, report: Report) -> None:
        """Print only the warnings and the failures, as a rank does that has lost contact with the first."""
        self._print_once(
            *map(_finding, report.findings), *(_entry("FAILED", text) for text in report.failures)
        )

    def _print_once(self, *parts: str) -> None:
        for part in parts:
            if part not in self._printed:
                self._printed.add(part)
                print(part, file=self._stream, flush=True)


def _machines(report: Report) -> Iterator[str]:
    nodes = report.nodes
    yield _entry("Versions", ", ".join(f"{name} {version}" for name, version in nodes[0].versions.items()))
    if not nodes[0].ranks:  # The ranks never connected.
        return
    counts = " or ".join(map(str, sorted({len(node.ranks) for node in nodes})))
    gpus = Counter(name for node in nodes for name in node.gpus)
    devices = ", ".join(f"{count} x {name}" for name, count in gpus.items()) or "the CPU"
    hosts = _first_few(list(dict.fromkeys(node.host for node in nodes)))
    yield _entry("Ranks", f"{len(nodes)} x {counts} on {devices}, through {report.backend}; hosts: {hosts}")


def _measurements(report: Report) -> Iterator[str]:
    if report.inside_node:
        yield _entry("Inside", f"a node: {_link(report.inside_node, 'a rank')}")
    if report.between_nodes:
        node = report.nodes[0]
        cards = ", ".join(node.carried_by)
        if node.nccl and node.nccl.network not in (None, "Socket"):
            cards = f"{node.nccl.network} {', '.join(node.nccl.rdma_ports)}".strip()
        through = f"; node 0 sends through {cards}" if cards else ""
        yield _entry("Between", f"nodes: {_link(report.between_nodes, 'a node')}{through}")
    for kernels in report.kernels:
        result = "FAILED"
        if kernels.values_per_second:
            result = "nothing to compare" if kernels.backend == "reference" else "they match the reference"
            result += f"; {kernels.values_per_second / 1e9:.3g}G values a second"
        yield _entry("Kernels", f"{kernels.backend} on {kernels.device}: {result}")
    if report.model_parameters:
        yield _entry(
            "Modes", f"each against a run without LoCo, on a model of {report.model_parameters:,} parameters"
        )


def _link(links: Links, whose: str) -> str:
    trip = f"{links.round_trip_seconds * 1e3:.3g} ms"
    return f"{format_rate(links.bits_per_second)} from {whose}, one way; round trip {trip}"


def _finding(finding: Finding) -> str:
    where = f"Node{'s' * (len(finding.nodes) > 1)} {_first_few(list(map(str, finding.nodes)))}: "
    names_nodes = finding.code in ("slow-link", "nodes-differ") or not finding.nodes
    return _entry("Warning", finding.text if names_nodes else where + finding.text)


def _trials(report: Report) -> Iterator[str]:
    baselines = {trial.wrapper: trial.step_seconds for trial in report.modes if trial.mode == WITHOUT_LOCO}

    def row(trial: Trial) -> list[str]:
        errors = (
            "" if each is None else f"{each:.1%}" for each in (trial.gradient_error, trial.gradient_limit)
        )
        times = ["", ""]
        if trial.step_seconds:
            times = [
                f"{trial.step_seconds * 1e3:,.1f} ms",
                f"{(baselines[trial.wrapper] or 0) / trial.step_seconds:.2f}x",
            ]
        check = "FAILED" if trial.failure else "" if trial.mode == WITHOUT_LOCO else "ok"
        mode = "without LoCo" if trial.mode == WITHOUT_LOCO else trial.mode
        return [f"{trial.wrapper} {mode}", *errors, *times, check]

    if report.modes:
        header = ["mode", "gradient error", "limit", "step", "speed-up", "check"]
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
            else "Do not train with LoCo here until that is fixed. For a bug report, add --json FILE."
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
    yield _entry(
        "Plan", "The advice below is for a typical job. For yours, change the size and the tokens here:"
    )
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
    """Format a paragraph with its label in the left margin."""
    first, rest = label.ljust(INDENT), " " * INDENT
    return textwrap.fill(
        printable(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_on_hyphens=False,
        break_long_words=False,
    )


def _first_few(names: list[str]) -> str:
    return ", ".join(names[:MOST_NAMED]) + (
        f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
    )
