"""Compressing the weight gather that ends each step of ZeRO-1 and 2."""

from contextlib import ExitStack
from typing import Any

import torch
import torch.distributed as dist
from deepspeed.runtime.zero import stage_1_and_2
from torch import Tensor

from loco_hf.adapters.deepspeed import releases
from loco_hf.adapters.deepspeed.refusals import require_method, require_names
from loco_hf.adapters.deepspeed.weights.barrier import StoreBarrier
from loco_hf.adapters.models import plain_name
from loco_hf.adapters.private import override, surround
from loco_hf.adapters.refusals import refuse_reference, refuse_weight_bits
from loco_hf.codec import DTYPES
from loco_hf.comm import world
from loco_hf.comm.exchange import Exchange
from loco_hf.comm.layout import Layout
from loco_hf.comm.weights.changes import ChangeTracker
from loco_hf.comm.weights.node_copy import NodeCopy
from loco_hf.comm.weights.quantized import QuantizedGather
from loco_hf.errors import LoCoError
from loco_hf.self_check.schedule import SelfCheck
from loco_hf.self_check.windows import ParameterInfo

GATHER = "all_gather_dp_groups"
GATHER_ARGUMENTS = (
    "groups_flat",
    "partitioned_param_groups",
    "dp_process_group",
    "start_alignment_factor",
    "allgather_bucket_size",
)
ALL_MUST_ASK = (
    "With weight_bits, ZeRO-1 and 2 hold rounded weights between steps, and it takes all ranks to fetch the exact "
    "ones. Call state_dict() on all ranks; or first save a checkpoint, or call LoCo's remove(), on all ranks."
)


class ReplicatedWeights:
    """Replaces that gather. Between steps the model holds decoded weights, and exact ones only for saving.

    Each gather overwrites the whole model from the master weights, as ZeRO's own does, so the model cannot go
    stale.
    """

    def __init__(self, engine: Any, exchange: Exchange, check: SelfCheck) -> None:
        self._engine, self._exchange = engine, exchange
        self._zero = zero = engine.optimizer
        require_method(stage_1_and_2, GATHER, *GATHER_ARGUMENTS)
        require_names(zero, "bit16_groups_flat", "single_partition_of_fp32_groups", "update_lp_params")
        require_names(zero, "round_robin_bit16_groups", "_restore_from_bit16_weights")
        names = {param: plain_name(name) for name, param in engine.module.named_parameters()}
        self._groups = [
            _Group(zero, index, names, exchange, check)
            for index in range(len(zero.bit16_groups_flat))
            if dist.get_world_size(zero.real_dp_process_group[index]) > 1
        ]
        self._params = [param for params in zero.bit16_groups for param in params]
        self._barrier = StoreBarrier(exchange.device)
        # The hashes of the model's weights as they were decoded; None while they are exact.
        self._decoded: Tensor | None = None

    def round_alike(self, reference: Any) -> None:
        """Raise, since these stages never gather a reference model's weights."""
        raise refuse_reference()

    def attach(self, undo: ExitStack) -> None:
        """Wrap ZeRO's step, and whatever saves or loads weights, until `undo` is closed."""
        self._barrier.open()
        original_step = self._zero.step

        def step(*args: Any, **kwargs: Any) -> Any:
            for group in self._groups:
                group.before_step()
            # ZeRO calls a function of its module here, and no method. It is ours for this one step.
            with ExitStack() as during:
                override(during, stage_1_and_2, GATHER, self._gather)
                return original_step(*args, **kwargs)

        override(undo, self._zero, "step", step)
        surround(undo, self._zero, "_restore_from_bit16_weights", before=self.make_exact)
        surround(undo, self._engine, "save_checkpoint", before=self.make_exact)
        compressed = set(self._params)
        for module in self._engine.module.modules():
            if not compressed.isdisjoint(module.parameters(recurse=False)):
                surround(undo, module, "state_dict", before=self.make_exact)
                surround(undo, module, "_load_from_state_dict", before=self.make_exact)
        undo.callback(self._leave_exact)

    @torch.no_grad()
    def make_exact(self) -> None:
        """Gather the exact weights, except those that the user has edited since the step. All ranks must call it."""
        if self._decoded is None:
            return
        if not dist.is_initialized():
            raise LoCoError(f"The process group is gone. {ALL_MUST_ASK}")
        self._barrier.wait(ALL_MUST_ASK)
        changed = (self._hashes() != self._decoded).tolist()
        edited = {
            param: param.detach().to("cpu", copy=True)
            for param, is_edited in zip(self._params, changed, strict=True)
            if is_edited
        }
        self._zero.update_lp_params()
        for param, values in edited.items():
            param.data.copy_(values)
        self._decoded = None

    def _leave_exact(self) -> None:
        if not self._barrier.is_unwinding():
            self.make_exact()
        elif self._decoded is not None:
            world.logger.warning(
                "LoCo was removed after an error, so the model keeps rounded weights. For the exact ones, call "
                "engine.optimizer.update_lp_params() on all ranks."
            )

    @torch.no_grad()
    def _gather(self, **_: Any) -> None:
        for group in self._groups:
            # A resumed run has no copy, and a run that has saved must go on as that one would.
            group.gather(in_full=self._decoded is None)
        self._decoded = self._hashes()

    def _hashes(self) -> Tensor:
        return self._exchange.compressor.backend.fingerprint(self._params)


class _Group:
    """The gather of one parameter group, which is one flat buffer."""

    def __init__(
        self, zero: Any, index: int, names: dict[Tensor, str], exchange: Exchange, check: SelfCheck
    ) -> None:
        self._zero, self._index, self._check = zero, index, check
        config, flat = exchange.config, zero.bit16_groups_flat[index]
        if flat.dtype not in DTYPES:
            refuse_weight_bits(config, f"the weights are {flat.dtype}. Train in bf16, fp16 or fp32")
        group: Any = zero.real_dp_process_group[index] or dist.group.WORLD
        shard_size, self.params = len(flat) // group.size(), {}
        self._first = shard_size * group.rank()
        self._starts: dict[str, int] = {}
        for param, start in releases.flat_offsets(zero, index):
            name = names.get(param, f"unnamed.{index}.{start}")
            self.params[name], self._starts[name] = param, start
            check.gathered[name] = ParameterInfo(param.numel(), (group,))
        layout = Layout.flat(
            ((name, self._starts[name], param.numel()) for name, param in self.params.items()), shard_size
        )
        ranges = layout.owned_by(group.rank())
        self._ranges, self._shard_size = {name: ranges.get(name, (0, 0)) for name in self.params}, shard_size

        link = exchange.weight_link(group)
        parts = link, layout, exchange.compressor.backend, config.block_size
        vectors = [name for name, param in self.params.items() if param.dim() < 2]
        self._gatherer = NodeCopy(*parts) if config.weight_bits == 4 else QuantizedGather(*parts, vectors)
        self._tracker: ChangeTracker | None = None
        if isinstance(self._gatherer, NodeCopy):
            # The whole group's delta travels at once.
            in_flight = self._gatherer.bytes_in_flight((), self.params)
            exchange.weight_bytes += NodeCopy.size(link, layout) * flat.element_size() + in_flight
            self._tracker = ChangeTracker(
                link,
                list(self.params),
                self._masters,
                exchange.device,
                config.backend,
                exchange.compressor.sizes,
            )

    def before_step(self) -> None:
        if self._tracker:
            self._tracker.before_step()

    def gather(self, in_full: bool) -> None:
        """Fill the buffer from all ranks' parts of it, which the step has just written."""
        flat, sample = self._zero.bit16_groups_flat[self._index].detach(), self._check.weights
        shard = flat.narrow(0, self._first, self._shard_size)
        true = shard.clone() if sample else shard
        if isinstance(self._gatherer, NodeCopy):
            assert self._tracker is not None
            self._tracker.after_step()
            self._tracker.agree()
            edited, moved = self._tracker.take(self.params)
            if in_full:
                edited, moved = set(self.params), set()
            self._gatherer.start_gather(shard, flat, edited, moved).wait()
        else:
            self._gatherer.start(shard, flat).wait()
        if sample:
            for name, own in zip(self.params, self._segments(true), strict=True):
                offset = max(0, self._first - self._starts[name])
                sample.record(name, self.params[name].detach().view(-1), own, offset)

    def _masters(self) -> list[Tensor]:
        return self._segments(self._zero.single_partition_of_fp32_groups[self._index].detach())

    def _segments(self, shard: Tensor) -> list[Tensor]:
        return [shard.narrow(0, *each) for each in self._ranges.values()]
