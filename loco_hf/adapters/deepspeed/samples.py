"""Showing the self-check each gradient as ZeRO takes it and as the optimizer gets it, and ZeRO-3's weights."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate
from typing import Any

import torch
import torch.distributed as dist
from deepspeed.accelerator import get_accelerator
from deepspeed.utils import safe_get_local_grad
from torch import Tensor

from loco_hf.adapters.deepspeed import releases
from loco_hf.adapters.deepspeed.refusals import require_names
from loco_hf.adapters.private import in_backward
from loco_hf.self_check.schedule import SelfCheck
from loco_hf.self_check.windows import ParameterInfo


class GradientSamples:
    """Passes ZeRO's gradients to the self-check.

    ZeRO sums the micro-batches where we cannot see them, so one check covers a whole step.
    """

    def __init__(self, engine: Any, check: SelfCheck) -> None:
        self._zero, self._check = engine.optimizer, check
        self._partitioned = engine.zero_optimization_stage() == 3
        setting = "offload_optimizer" if self._partitioned else "cpu_offload"
        require_names(self._zero, setting)
        if not self._partitioned:
            require_names(self._zero, "averaged_gradients", "single_partition_of_fp32_groups")
            require_names(self._zero, "round_robin_bit16_groups")
        self._offloads = bool(getattr(self._zero, setting))
        self._names: dict[Any, str] = {}
        self._given: dict[Any, None] = {}
        self._open = self._closed = False
        group: Any = self._zero.dp_process_group or dist.group.WORLD
        check.add_groups([group])
        # Sequence-parallel ranks hold parts of one batch, and experts get the tokens of all ranks.
        self._divisor = releases.mean_divisor(self._zero, group.size())

    def add(self, param: Any, name: str, size: int, group: dist.ProcessGroup) -> None:
        """Tell the self-check of a parameter that is averaged over `group`."""
        self._names[param] = name
        self._check.trained[name] = ParameterInfo(size, (group,))

    @torch.no_grad()
    def before_reduce(self, params: Iterable[Any]) -> None:
        """Sample this rank's own gradients of a bucket's parameters."""
        self._open = True
        if (sample := self._check.gradients) is None:
            return
        if self._closed:
            # A second gradient for one step: whether ZeRO adds it to the first depends on its settings.
            sample.discard()
        for param in params:
            if param in self._names:
                self._given[param] = None
                gradient = param.grad if self._partitioned else self._zero.get_gradient_for_reduction(param)
                sample.record_local(self._names[param], gradient.reshape(-1))

    def discard(self) -> None:
        """Give up the current check, since gradients have been thrown away in the middle of a step."""
        if self._open:
            self._check.discard_sample()

    @torch.no_grad()
    def end_pass(self) -> None:
        """Sample the gradients that the optimizer will get, and have them checked."""
        if not self._open:
            return
        if (sample := self._check.gradients) is not None:
            if self._offloads:
                # The gradients may still be on their way. ZeRO itself waits for them a moment later.
                get_accelerator().synchronize()
            for param, part, offset in self._results():
                sample.record_result(self._names[param], part, offset, self._divisor)
        self._given, self._open, self._closed = {}, False, True
        self._check.end_pass()

    def before_step(self) -> None:
        """End the step's check, if no backward pass has done so."""
        # With unmanaged accumulation, no backward pass knows that it is the last.
        self.end_pass()
        self._closed = False

    def _results(self) -> Iterator[tuple[Any, Tensor, int]]:
        """Yield this rank's part of each gradient that this step reduced, and the part's offset."""
        zero = self._zero
        if self._partitioned:
            for param in self._given:
                (group,) = self._check.trained[self._names[param]].groups
                if (part := safe_get_local_grad(param)) is not None:
                    yield param, part, group.rank() * param.partition_numel()
            return
        # DeepSpeed's own map from a parameter to its part ignores `round_robin_gradients`.
        for index, master in enumerate(zero.single_partition_of_fp32_groups):
            parts = [master.grad] if self._offloads else zero.averaged_gradients.get(index)
            # No backward pass was marked as the step's last, which the step's own check will report.
            if parts is None or any(part is None for part in parts):
                continue
            edges = [0, *accumulate(part.numel() for part in parts)]
            first = len(master) * dist.get_rank(zero.real_dp_process_group[index])
            for param, offset in releases.flat_offsets(zero, index):
                start, end = max(0, offset - first), min(len(master), offset + param.numel() - first)
                if param in self._given and start < end:
                    place = bisect_right(edges, start) - 1
                    part = parts[place].flatten().narrow(0, start - edges[place], end - start)
                    yield param, part, max(0, first - offset)


class WeightSamples:
    """Passes ZeRO-3's gathered weights to the self-check.

    It samples each parameter's first gather after a step, and any other that brings a change.
    """

    def __init__(self, names: Mapping[Any, str], check: SelfCheck) -> None:
        self._names, self._check = names, check
        self._noted: set[Any] = set()
        for param, name in names.items():
            check.gathered[name] = ParameterInfo(param.ds_numel, (param.ds_process_group,))

    def changed(self, params: Iterable[Any]) -> None:
        """Have these parameters sampled again at their next gather."""
        self._noted.difference_update(params)

    def arrived(self, param: Any) -> None:
        """Sample a parameter that has just been gathered, if it is due."""
        sample = self._check.weights
        # By backward the masters may have been edited, and forward's weights are then the right ones.
        if sample is not None and param in self._names and param not in self._noted and not in_backward():
            self._noted.add(param)
            offset = param.ds_process_group.rank() * param.partition_numel()
            sample.record(self._names[param], param.data.view(-1), param.ds_tensor, offset)

    def after_step(self) -> None:
        """Have every parameter sampled at its next gather."""
        if (sample := self._check.weights) is not None:
            # The copy of a parameter that goes unused moves on all the same.
            sample.forget(name for param, name in self._names.items() if param not in self._noted)
        self._noted.clear()
