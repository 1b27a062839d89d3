"""The doctor's stages in order, as one rank runs them, each under a deadline."""

import dataclasses
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import torch
import torch.cuda.nccl
import torch.distributed as dist

from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.runs.doctor import facts, nccl_log, ranks
from loco_hf.runs.doctor.diagnosis import diagnose
from loco_hf.runs.doctor.effort import Effort
from loco_hf.runs.doctor.kernels import examine_kernels, matmul_flops
from loco_hf.runs.doctor.links import Probe
from loco_hf.runs.doctor.model import Shape, meshes
from loco_hf.runs.doctor.results import Finding, Kernels, Report
from loco_hf.runs.doctor.setting import settings
from loco_hf.runs.doctor.trials import WrapperTrials, modes_for
from loco_hf.runs.doctor.watchdog import GRACE_SECONDS, deadline

# A launcher ends all ranks when one fails, so the others give the first time to write its report.
HEAD_START_SECONDS = 2
# The kernels of every mode may have to be compiled.
KERNEL_PATIENCE = 3
# An interface counts as used if it sent this much of the probe.
CARRIED_FRACTION = 0.1


class Examination:
    """One rank's run through all of the doctor's stages.

    `publish` is called with the report and False at the start of each stage, and with True at the end.
    """

    def __init__(
        self, config: LoCoConfig, effort: Effort, timeout: float, publish: Callable[[Report, bool], None]
    ) -> None:
        self._config, self._effort, self._timeout, self._publish = config, effort, timeout, publish
        # Longer than our own deadline, whose message says more than torch's.
        self._group_timeout = timedelta(seconds=KERNEL_PATIENCE * timeout + 2 * GRACE_SECONDS)
        self._node, self._start, self._rank = facts.read_node(), time.monotonic(), int(os.environ["RANK"])
        self._device = torch.device("cpu")
        self.report = Report(quick=effort.rough, nodes=[self._node])

    def run(self) -> Report:
        """Run every stage together with the other ranks, and return the report.

        An error ends the run early, and is recorded in the report. A stage that hangs ends the process.
        """
        with tempfile.TemporaryDirectory(prefix="loco-doctor-") as folder:
            self._log = Path(folder, "nccl.log")
            try:
                self._connect()
                self._measure_links()
                with self._noting_warnings():
                    self._check_kernels()
                    self._try_modes()
            except Exception as error:  # The backends raise several kinds when a peer has gone.
                cause = str(error) if isinstance(error, LoCoError) else f"{type(error).__name__}: {error}"
                self._give_up(f"failed while {self.report.unfinished}. {cause}")
                return self.report
        self.report.advice, self.report.unfinished = settings(self.report), None
        self._publish_report(last=True)
        with deadline(self._timeout, lambda: None):
            world.all_gather_object(None)  # The report is written.
            dist.destroy_process_group()
        return self.report

    def _connect(self) -> None:
        """Choose this rank's device, join the process group, and learn which ranks are on which node."""
        with self._stage("waiting for the other ranks"):
            if (index := ranks.own_gpu(ranks.gpu_count())) is not None:
                self._device = torch.device("cuda", index)
                torch.cuda.set_device(self._device)
                nccl_log.direct_to(self._log, os.environ)
            self.report.backend = "gloo" if index is None else "nccl"
            ranks.join(self.report.backend, self._group_timeout)
        with self._stage(f"connecting the ranks through {self.report.backend}"):
            self._gather_nodes()

    def _gather_nodes(self) -> None:
        """Gather every node's facts into the report, on all ranks."""
        gpu, node = None, self._node
        if self._device.type == "cuda":
            gpu = torch.cuda.get_device_properties(self._device)
            runtime = {"cuda": torch.version.cuda, "rocm": torch.version.hip}
            runtime["nccl"] = ".".join(map(str, torch.cuda.nccl.version()))
            versions = node.versions | {name: version for name, version in runtime.items() if version}
            node = dataclasses.replace(node, versions=versions, nccl=nccl_log.read(self._log))
        places = world.all_gather_object(
            (world.node_name(self._rank), gpu and gpu.name, gpu and gpu.total_memory)
        )
        members: dict[str, list[int]] = {}
        for rank, (name, _, _) in enumerate(places):
            members.setdefault(name, []).append(rank)
        is_first_in_node = any(each[0] == self._rank for each in members.values())
        # A node's first rank speaks for it, but may not have made every kind of connection itself.
        described, logs = zip(
            *world.all_gather_object((node if is_first_in_node else None, node.nccl), *facts.RECORDS),
            strict=True,
        )
        self.report.gpu_memory = min((memory for _, _, memory in places if memory), default=None)
        self.report.nodes = [
            dataclasses.replace(
                described[each[0]],
                ranks=tuple(each),
                gpus=tuple(str(places[rank][1]) for rank in each if places[rank][1]),
                nccl=nccl_log.joined([logs[rank] for rank in each]),
            )
            for each in members.values()
        ]

    def _measure_links(self) -> None:
        report = self.report
        with self._stage("measuring the links inside nodes"):
            probe = Probe([node.ranks for node in report.nodes], self._device, self._effort)
            report.inside_node = probe.inside_nodes(self._group_timeout)
        with self._stage("measuring the links between nodes"):
            before = facts.bytes_sent()
            report.between_nodes = probe.between_nodes()
            sent = {name: count - before.get(name, count) for name, count in facts.bytes_sent().items()}
            carried = [name for name in sent if 0 < CARRIED_FRACTION * probe.bytes_sent <= sent[name]]
            # Beside a small probe, what a node's own ranks say to each other could pass for it.
            carried = [name for name in carried if name != "lo"] or carried
            self._node = dataclasses.replace(self._node, carried_by=tuple(carried))
            self._gather_nodes()
            trusted = None if report.quick else report.between_nodes
            report.findings = diagnose(report.nodes, report.backend, trusted)

    def _check_kernels(self) -> None:
        with self._stage("checking the kernels", KERNEL_PATIENCE):
            # The one GPU of a machine cannot hold two ranks, but the first can try its kernels.
            has_spare_gpu = self._device.type == "cpu" and ranks.gpu_count() > 0
            # A node's first rank goes ahead, so that the others find the kernels compiled.
            is_first_in_node = any(node.ranks[0] == self._rank for node in self.report.nodes)
            if not is_first_in_node:
                world.all_gather_object(None)
            own = examine_kernels(
                "auto" if has_spare_gpu else self._config.backend, self._device, self._effort
            )
            gpu = None
            if has_spare_gpu and is_first_in_node:
                gpu = examine_kernels("auto", torch.device("cuda", 0), self._effort)
            if is_first_in_node:
                world.all_gather_object(None)
            *by_device, flops = zip(
                *world.all_gather_object((own, gpu, matmul_flops(self._device, self._effort)), Kernels),
                strict=True,
            )
            self.report.matmul_flops = min(flops)
            self.report.kernels = [worst for results in by_device if (worst := _worst(results))]
            for kernels in self.report.kernels:
                if kernels.failure:
                    self.report.failures.append(f"The {kernels.backend} kernels: {kernels.failure}")

    def _try_modes(self) -> None:
        report = self.report
        if not (link := report.between_nodes or report.inside_node):
            return
        # With broken kernels the trials can still show whether all else works.
        asked = dataclasses.replace(
            self._config, backend="reference" if report.kernels[0].failure else report.kernels[0].backend
        )
        shape = Shape.for_link(link, self._device, self._effort)
        report.model_parameters = shape.parameters
        with self._stage("making the wrappers' groups"):
            wrappers = meshes([node.ranks for node in report.nodes], self._device)
        for wrapper, mesh in wrappers.items():
            trials = WrapperTrials(wrapper, mesh, shape, self._device)
            with self._stage(f"trying {wrapper} without LoCo"):
                report.modes.append(trials.try_without_loco())
            for name, config in modes_for(wrapper, asked).items():
                with self._stage(f"trying {wrapper} with {name}"):
                    report.modes.append(trial := trials.try_mode(name, config))
                if trial.failure:
                    report.failures.append(f"{wrapper} with {name}: {trial.failure}")

    @contextmanager
    def _stage(self, doing: str, patience: int = 1) -> Iterator[None]:
        """Record the stage that is running, and end the process if it takes `patience` times the timeout."""
        seconds = patience * self._timeout
        self.report.unfinished = doing
        self._publish_report(last=False)
        stuck = (
            f"was still {doing} after {seconds:g} s. A rank may have died, or a firewall or the wrong interface "
            "may keep the nodes apart (NCCL_SOCKET_IFNAME, GLOO_SOCKET_IFNAME). If it is only slow, raise --timeout."
        )
        with deadline(seconds + HEAD_START_SECONDS * bool(self._rank), lambda: self._give_up(stuck)):
            yield

    def _give_up(self, how: str) -> None:
        """Publish the failure with what this rank knows by itself, since the others cannot be asked."""
        report, log = self.report, nccl_log.read(self._log)
        shutil.rmtree(self._log.parent, ignore_errors=True)  # The process may end without unwinding.
        report.failures.append(f"Rank {self._rank} on {self._node.host} {how}")
        report.failures += [f"NCCL warned: {warning}" for warning in (log.warnings if log else ())]
        if not report.findings:
            several = os.environ["WORLD_SIZE"] != os.environ.get("LOCAL_WORLD_SIZE")
            own = diagnose([dataclasses.replace(self._node, nccl=log)], report.backend, None, several)
            report.findings = [dataclasses.replace(finding, nodes=()) for finding in own]
        self._publish_report(last=True)

    def _publish_report(self, last: bool) -> None:
        self.report.seconds = time.monotonic() - self._start
        self._publish(self.report, last)

    @contextmanager
    def _noting_warnings(self) -> Iterator[None]:
        """Turn LoCo's logged warnings into findings, once each, since every install would repeat them."""
        findings, logger = self.report.findings, logging.getLogger("loco_hf")

        class Note(logging.Handler):
            def emit(self, record: logging.LogRecord) -> None:
                if (finding := Finding("warning", record.getMessage())) not in findings:
                    findings.append(finding)

        handler, propagates = Note(logging.WARNING), logger.propagate
        logger.addHandler(handler)
        logger.propagate = False
        try:
            yield
        finally:
            logger.removeHandler(handler)
            logger.propagate = propagates


def _worst(by_rank: tuple[Kernels | None, ...]) -> Kernels | None:
    """Return the first failure among the ranks, or else the result of the slowest rank."""
    for rank, kernels in enumerate(by_rank):
        if kernels and kernels.failure:
            return dataclasses.replace(kernels, failure=f"On rank {rank}: {kernels.failure}")
    return min(filter(None, by_rank), key=lambda each: each.values_per_second or 0, default=None)
