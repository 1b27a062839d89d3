"""`SelfCheck`: which passes are sampled, and stopping the run when one is wrong."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.comm import world
from loco_hf.comm.exchange import Exchange
from loco_hf.errors import LoCoError
from loco_hf.self_check import verdict
from loco_hf.self_check.gradients import Conditions, GradientSample
from loco_hf.self_check.weights import WeightSample
from loco_hf.self_check.windows import Subject, Windows

# DDP's buckets settle in the second or third pass, and a warm-up first moves the weights before the third.
FIRST_PASSES = 3
EARLY_PASS, INTERVAL = 100, 1000


class SelfCheck:
    """A pass ends when the backward passes of a step have delivered their gradient.

    The ranks talk there, where they are in step anyway, and never in the optimizer's step, which one may skip.
    """

    def __init__(self, exchange: Exchange, versions: str) -> None:
        self._exchange, self._config, self._versions = exchange, exchange.config, versions
        self.trained: dict[str, Subject] = {}
        self.gathered: dict[str, Subject] = {}
        self.gradients: GradientSample | None = None
        """Where to show this pass's gradients; None in most passes."""
        self.weights: WeightSample | None = None
        self.passes = 0
        """Since install."""
        # What a resumed run adds to `passes` to count as if it had never stopped.
        self._earlier_passes = 0
        self._error_is_empty = True
        self._groups: list[dist.ProcessGroup] = []
        self._unread: list[tuple[Tensor, bool]] = []
        self._verdicts = self._judged = 0
        self._error: float | None = None
        self._fault: str | None = None

    def share_with(self, groups: Iterable[dist.ProcessGroup]) -> None:
        """Name ranks that end their passes together with this one, and so can share a verdict."""
        members = {
            frozenset(dist.get_process_group_ranks(group)): group for group in (*self._groups, *groups)
        }
        self._groups = [
            group
            for ranks, group in members.items()
            if len(ranks) > 1 and not any(ranks < others for others in members)
        ]

    def begin_pass(self) -> None:
        """Start the sample afresh, if this pass has one."""
        if not self._config.self_check:
            return
        due = self._is_due(self.passes) and bool(self.trained)
        self.gradients = GradientSample(self._windows(self.trained), self._config) if due else None
        if not self.gathered or not (due or self._is_due(self.passes + 1)):
            self.weights = None
        elif self.weights is None:
            self.weights = WeightSample(
                self._windows(self.gathered), self._config.fixed_weight_bits, self.passes == 0
            )

    @torch.no_grad()
    def end_pass(self, last_of_step: bool = True) -> None:
        """All ranks must call it. It does not wait for the device."""
        if last_of_step:
            if self.gradients is not None:
                agreed = verdict.agree(self._findings(self.gradients), self._groups)
                self._unread.append((agreed, _is_scheduled(self._earlier_passes + self.passes)))
            self.passes += 1
        self._error_is_empty = False
        self.begin_pass()

    def state(self) -> dict[str, Any]:
        return {"passes": self._earlier_passes + self.passes, "gradient_error": self.gradient_error()}

    def resume(self, passes: int, gradient_error: float | None) -> None:
        """Go on from `state()`, with a stored error. All ranks must give the same `passes`."""
        self.gradient_error()
        self._earlier_passes, self._error, self._error_is_empty = passes - self.passes, gradient_error, False
        self.begin_pass()

    def spoil(self) -> None:
        if self.gradients is not None:
            self.gradients.spoil()

    def gradient_error(self) -> float | None:
        """The last sample's relative error. After a sampled pass, this waits for the device."""
        while self._unread:
            agreed, scheduled = self._unread.pop(0)
            result = verdict.read(agreed)
            self._fault = self._fault or result.fault
            # The extra checks after a resume stay out of the logs, which then match an unbroken run's.
            if result.gradient_error is not None and (scheduled or self._error is None):
                self._error = result.gradient_error
            self._verdicts, self._judged = self._verdicts + 1, self._judged + result.judged
            if self._verdicts == FIRST_PASSES + 1 and not self._judged:
                world.warn(
                    "LoCo's self-check has had nothing to judge so far: hooks edit the gradients in backward, or "
                    "`scale` or `clip_value` cuts them. It goes on trying."
                )
        return self._error

    def raise_if_failed(self) -> None:
        self.gradient_error()
        if self._fault is not None:
            raise LoCoError(
                f"LoCo's self-check failed, so the optimizer has not stepped: {self._fault}. This is with "
                f"{self._versions} and the {self._exchange.compressor.backend.NAME} kernels. Try "
                "backend='reference' to rule out the kernels, and bits=16 without weight_bits to rule out "
                "compression; if it still fails, use the tested versions, and please report it. If your own code "
                "changes the gradients before backward() returns, set self_check=False."
            )

    def _is_due(self, passes: int) -> bool:
        """A resumed run is checked like a new one too, since it may be on other machines or versions."""
        return passes < FIRST_PASSES or _is_scheduled(self._earlier_passes + passes)

    def _findings(self, gradients: GradientSample) -> list[verdict.Findings]:
        compressor = self._exchange.compressor
        in_fp16 = any(reducer.has_seen_fp16 for reducer in self._exchange.reducers.values())
        findings = [
            gradients.compare(Conditions(compressor.read_loss_scale(), self._error_is_empty, in_fp16))
        ]
        return findings if self.weights is None else [*findings, self.weights.compare()]

    def _windows(self, subjects: dict[str, Subject]) -> Windows:
        return Windows(
            subjects, self._config.block_size, self._earlier_passes + self.passes, self._exchange.device
        )


def _is_scheduled(index: int) -> bool:
    return index < FIRST_PASSES or index == EARLY_PASS or index % INTERVAL == 0
