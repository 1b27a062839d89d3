"""Showing the self-check each parameter's gradient as ZeRO takes it, and as it has it ready for the optimizer."""

from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from deepspeed.accelerator import get_accelerator
from deepspeed.utils import safe_get_local_grad
from torch import Tensor

from loco_hf.adapters.deepspeed.refusals import require_names
from loco_hf.self_check.schedule import SelfCheck
from loco_hf.self_check.windows import Subject


class GradientSamples:
    """ZeRO sums the micro-batches out of our sight, so a pass is all of a step."""

    def __init__(self, engine: Any, check: SelfCheck) -> None:
        self._zero, self._check = engine.optimizer, check
        self._partitioned = engine.zero_optimization_stage() == 3
        setting = "offload_optimizer" if self._partitioned else "cpu_offload"
        require_names(self._zero, setting)
        self._offloads = bool(getattr(self._zero, setting))
        self._names: dict[Any, str] = {}
        self._given: dict[Any, None] = {}
        self._open = self._closed = False
        group: Any = self._zero.dp_process_group or dist.group.WORLD
        check.share_with([group])
        averages = self._partitioned or self._zero.gradient_average
        # Sequence-parallel ranks hold parts of one batch, and experts get the tokens of all ranks.
        self._divisor = group.size() / engine.sequence_parallel_size if averages else 1

    def add(self, param: Any, name: str, size: int, group: dist.ProcessGroup) -> None:
        if not self._partitioned:
            require_names(param, "_hp_mapping")
        self._names[param] = name
        self._check.trained[name] = Subject(size, (group,))

    @torch.no_grad()
    def before_reduce(self, params: Iterable[Any]) -> None:
        self._open = True
        if (sample := self._check.gradients) is None:
            return
        if self._closed:
            # A second gradient for one step: whether ZeRO adds it to the first depends on its settings.
            sample.spoil()
        for param in params:
            if param in self._names:
                self._given[param] = None
                gradient = param.grad if self._partitioned else self._zero.get_gradient_for_reduction(param)
                sample.give(self._names[param], gradient.reshape(-1))

    def discard(self) -> None:
        if self._open:
            self._check.spoil()

    @torch.no_grad()
    def end_pass(self) -> None:
        if not self._open:
            return
        if (sample := self._check.gradients) is not None:
            if self._offloads:
                # The gradients may still be on their way. ZeRO itself waits for them a moment later.
                get_accelerator().synchronize()
            # For a parameter without a gradient, ZeRO itself may keep an earlier step's.
            for param in self._given:
                if part := self._result(param):
                    sample.receive(self._names[param], *part, self._divisor)
        self._given, self._open, self._closed = {}, False, True
        self._check.end_pass()

    def before_step(self) -> None:
        # With unmanaged accumulation, no backward pass knows that it is the last.
        self.end_pass()
        self._closed = False

    def _result(self, param: Any) -> tuple[Tensor, int] | None:
        if self._partitioned:
            (group,) = self._check.trained[self._names[param]].groups
            part = safe_get_local_grad(param)
            return None if part is None else (part, group.rank() * param.partition_numel())
        if (mapping := param._hp_mapping) is None:
            return None
        part, place = (
            mapping.get_lp_grad_fragment(param._index_in_param_group).flatten(),
            mapping.lp_fragment_address,
        )
        return part.narrow(0, place.start, place.numel) if len(part) == param.numel() else part, place.start
