"""The self-check's driver, which decides when to take a sample, and stops the run when one is wrong."""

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
from loco_hf.self_check.windows import ParameterInfo, Windows

# DDP's buckets settle in the second or third pass, and a warm-up first moves the weights before the third.
FIRST_PASSES = 3
# After those, this one early pass is checked, and then one in every `INTERVAL`.
EARLY_PASS, INTERVAL = 100, 1000
# How many entries of the first gradient may lose their sign in each rounding at 4 bits or more, before a warning.
# On the pretrained suite, column scales lose up to 0.04, and plain blocks 0.1 and more.
MAX_LOST_SIGNS = 0.08


class SelfCheck:
    """Checks some passes of a run. A pass is all the backward calls that make one optimizer step's gradient.

    The adapter fills `trained` and `gathered` at install. In a checked pass it records into `gradients` and `weights`,
    and it calls `end_pass` when backward ends. `raise_if_failed` runs before the optimizer steps.

    The ranks communicate in `end_pass`, where they are in step anyway. They never do so in the optimizer's step,
    which one rank may skip.
    """

    def __init__(self, exchange: Exchange, versions: str) -> None:
        self._exchange, self._config, self._versions = exchange, exchange.config, versions
        self.trained: dict[str, ParameterInfo] = {}
        """The parameters whose gradients LoCo averages."""
        self.gathered: dict[str, ParameterInfo] = {}
        """The parameters whose weights LoCo gathers."""
        self.gradients: GradientSample | None = None
        """Where to record this pass's gradients, or None if it is not checked."""
        self.weights: WeightSample | None = None
        """Where to record the gathered weights, or None unless this pass or the next is checked."""
        self.passes = 0
        """The passes since install."""
        # What a resumed run adds to `passes` to count as if it had never stopped.
        self._earlier_passes = 0
        self._error_is_empty, self._warned_of_ruin = True, False
        self._groups: list[dist.ProcessGroup] = []
        # Verdicts that are still on the device, each with whether an unbroken run would have it too.
        self._unread: list[tuple[Tensor, bool]] = []
        self._verdicts = self._judged = 0
        self._error: float | None = None
        self._lost_signs: float | None = None
        self._fault: str | None = None
        self.likely_cause: str | None = None
        """A known fault of the wrapper's release, to name if a check fails."""

    def add_groups(self, groups: Iterable[dist.ProcessGroup]) -> None:
        """Add process groups whose ranks end their passes together with this one, and so can agree on a verdict."""
        members = {
            frozenset(dist.get_process_group_ranks(group)): group for group in (*self._groups, *groups)
        }
        self._groups = [
            group
            for ranks, group in members.items()
            if len(ranks) > 1 and not any(ranks < others for others in members)
        ]

    def begin_pass(self) -> None:
        """Start an empty sample if the coming pass is checked, and drop the last one."""
        if not self._config.self_check:
            return
        due = self._is_due(self.passes) and bool(self.trained)
        self.gradients = GradientSample(self._windows(self.trained), self._config) if due else None
        # Weights are sampled one pass earlier, since a 4-bit delta is judged against the gather before it.
        if not self.gathered or not (due or self._is_due(self.passes + 1)):
            self.weights = None
        elif self.weights is None:
            self.weights = WeightSample(
                self._windows(self.gathered), self._config.fixed_weight_bits, self.passes == 0
            )

    def discard_sample(self) -> None:
        """Skip this pass's check on all ranks, because part of this rank's gradient was thrown away."""
        if self.gradients is not None:
            self.gradients.discard()

    @torch.no_grad()
    def end_pass(self, last_of_step: bool = True) -> None:
        """Compare this pass's samples with the exact values, agree on a verdict, and begin the next pass.

        All ranks must call it. It does not wait for the device. Without `last_of_step`, the same pass begins again.
        """
        if last_of_step:
            if self.gradients is not None:
                findings = [self.gradients.compare(self._conditions())]
                if self.weights is not None:
                    findings.append(self.weights.compare())
                agreed = verdict.agree(findings, self._groups)
                self._unread.append((agreed, _is_scheduled(self._earlier_passes + self.passes)))
            self.passes += 1
        self._error_is_empty = False
        self.begin_pass()

    def raise_if_failed(self) -> None:
        """Raise `LoCoError` if any check so far has found a fault.

        After a checked pass, this waits for the device.
        """
        self._read_verdicts()
        if self._fault is not None:
            advice = self.likely_cause or (
                "If your own code changes the gradients before backward() returns, as a hook may, that is the "
                "cause: set self_check=False. Otherwise please report it, and say whether it also happens with "
                "bits=16 and no weight_bits, with backend='reference', and with the tested versions."
            )
            raise LoCoError(
                f"LoCo's self-check failed, so the optimizer has not stepped: {self._fault}. {advice} This is with "
                f"{self._versions} and backend={self._exchange.compressor.backend.NAME!r}."
            )

    def gradient_error(self) -> float | None:
        """Return the relative error of the last sample, or None if there has been none.

        After a checked pass, this waits for the device.
        """
        self._read_verdicts()
        return self._error

    def lost_signs(self) -> float | None:
        """Return the fraction of the last sample's entries that arrived as zero or with the wrong sign, if known.

        After a checked pass, this waits for the device.
        """
        self._read_verdicts()
        return self._lost_signs

    def state(self) -> dict[str, Any]:
        """Return what a checkpoint stores, so that a resumed run checks and logs at the same steps."""
        state = {"passes": self._earlier_passes + self.passes, "gradient_error": self.gradient_error()}
        return state if self._lost_signs is None else state | {"lost_signs": self._lost_signs}

    def resume(self, passes: int, gradient_error: float | None, lost_signs: float | None) -> None:
        """Continue from the values of `state`, in a run whose compression error has been restored.

        All ranks must give the same `passes`.
        """
        self._read_verdicts()
        self._earlier_passes, self._error, self._error_is_empty = passes - self.passes, gradient_error, False
        self._lost_signs = lost_signs
        self.begin_pass()

    def _read_verdicts(self) -> None:
        while self._unread:
            agreed, scheduled = self._unread.pop(0)
            result = verdict.read(agreed)
            self._fault = self._fault or result.fault
            # The extra checks after a resume stay out of the logs, which then match an unbroken run's.
            if result.gradient_error is not None and (scheduled or self._error is None):
                self._error, self._lost_signs = result.gradient_error, result.lost_signs
            if not self._verdicts and not self._earlier_passes and result.lost_signs is not None:
                self._warn_of_lost_signs(result.lost_signs)
            if result.ruined is not None and result.fault is None and not self._warned_of_ruin:
                self._warned_of_ruin = True
                world.warn(
                    f"LoCo's rounding leaves little of one tensor: {result.ruined}. A few huge entries drown the "
                    "rest. Move them to a buffer or a parameter of their own, or use more bits."
                )
            self._verdicts, self._judged = self._verdicts + 1, self._judged + result.judged
            if self._verdicts == FIRST_PASSES + 1 and not self._judged:
                world.warn(
                    "LoCo's self-check has had nothing to judge so far, because hooks edit the gradients in backward, "
                    "or `scale` or `clip_value` cuts them. Training goes on unchecked, and later steps are tried again."
                )

    def _warn_of_lost_signs(self, fraction: float) -> None:
        """Warn if the first gradient is too coarse for Adam. In later ones, the added error flips signs too."""
        config, roundings = self._config, 1 + any(info.copies > 1 for info in self.trained.values())
        if config.bits in (4, 8) and fraction > MAX_LOST_SIGNS * roundings:
            needs_columns = config.bits == 4 and not config.effective_column_scales
            remedy = "Set column_scales=True with the default block scales, or" if needs_columns else "Set"
            world.warn(
                f"LoCo's rounding gave {fraction:.0%} of the first gradient's sampled entries the wrong sign or none. "
                "Adam takes as long a step for small entries as for large ones, so the loss may fall more slowly than "
                f"without LoCo. {remedy} bits={2 * config.bits}, or compare a short run with and without LoCo."
            )

    def _is_due(self, passes: int) -> bool:
        # A resumed run is checked like a new one too, since it may be on other machines or versions.
        return passes < FIRST_PASSES or _is_scheduled(self._earlier_passes + passes)

    def _conditions(self) -> Conditions:
        in_fp16 = any(reducer.has_seen_fp16 for reducer in self._exchange.reducers.values())
        return Conditions(self._exchange.compressor.read_loss_scale(), self._error_is_empty, in_fp16)

    def _windows(self, parameters: dict[str, ParameterInfo]) -> Windows:
        seed = self._earlier_passes + self.passes
        return Windows(parameters, self._config.block_size, seed, self._exchange.device)


def _is_scheduled(index: int) -> bool:
    return index < FIRST_PASSES or index == EARLY_PASS or index % INTERVAL == 0
