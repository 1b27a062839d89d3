"""Compressing the weights of ZeRO-3."""

from contextlib import ExitStack
from typing import Any

import torch.distributed as dist
from torch import nn

from loco_hf.adapters.deepspeed.refusals import require_method, require_names, why_weights_stay
from loco_hf.adapters.deepspeed.samples import WeightSamples
from loco_hf.adapters.deepspeed.weights.barrier import StoreBarrier
from loco_hf.adapters.deepspeed.weights.gathers import Gathers
from loco_hf.adapters.deepspeed.weights.sources import CopiedSource, RoundedSource
from loco_hf.adapters.models import is_packed, plain_name
from loco_hf.adapters.private import override, surround
from loco_hf.adapters.refusals import refuse_reference, refuse_weight_bits
from loco_hf.codec import DTYPES
from loco_hf.comm import world
from loco_hf.comm.exact import is_small
from loco_hf.comm.exchange import Exchange
from loco_hf.self_check.schedule import SelfCheck

PREFETCH = "_PartitionedParameterCoordinator__prefetch_bucket_sz"


class PartitionedWeights:
    """Chooses which of ZeRO-3's parameters are compressed, and keeps them right across steps and checkpoints."""

    def __init__(self, engine: Any, exchange: Exchange, check: SelfCheck) -> None:
        self._zero, self._exchange = engine.optimizer, exchange
        require_names(self._zero, "parameter_offload", "persistent_parameters", "_post_step")
        require_names(self._zero, "checkpoint_event_prologue", "checkpoint_event_epilogue")
        for name in ("set_full_hp_param", "set_local_hp_param"):
            require_method(self._zero, name, "value", "param", "optim_state_key")
        offload, bits = self._zero.parameter_offload, exchange.config.weight_bits
        if reason := why_weights_stay(engine, offload):
            refuse_weight_bits(exchange.config, reason)
        self._module, self._coordinator = offload.module, offload.get_param_coordinator()
        require_names(self._coordinator, PREFETCH)
        self._compressed, plain = _choose(offload.module, quantized_too=bits == 4)
        if not self._compressed:
            refuse_weight_bits(exchange.config, "the model has no weights that it could compress")
        self._group = next(iter(self._compressed)).ds_process_group
        self._samples = WeightSamples(plain, check)
        self._source: CopiedSource | RoundedSource
        self._trained = {param for group in self._zero.fp16_groups for param in group}
        if bits == 4:
            self._source = CopiedSource(exchange, self._group, self._compressed, self._samples.changed)
        else:
            self._source = RoundedSource(exchange, self._group)
        self._prefetcher = self._source.prefetcher if isinstance(self._source, CopiedSource) else None
        roundable = self._trained if bits == 4 else self._compressed
        self._gathers = Gathers(
            offload, self._compressed, roundable, self._source, exchange, self._samples.arrived
        )
        self._references: list[Gathers] = []
        self._barrier = StoreBarrier(exchange.device)
        self._masters_were_set = self._kept_exact = self._expects_gaps = False

    def round_alike(self, reference: Any) -> None:
        """Gather a reference model's weights in 8 bits too. If it is partitioned alike, equal weights stay equal."""
        offload: Any = getattr(reference, "optimizer", None)
        offload = getattr(offload, "parameter_offload", offload)
        if not hasattr(offload, "partition_all_parameters") or why_weights_stay(reference, offload):
            raise refuse_reference()
        if offload.module is self._module:
            return
        compressed, _ = _choose(offload.module, quantized_too=False)
        ranks = dist.get_process_group_ranks(self._group)
        groups = {param.ds_process_group for param in compressed}
        if any(dist.get_process_group_ranks(group) != ranks for group in groups):
            raise refuse_reference()
        self._references.append(Gathers(offload, compressed, compressed, self._source, self._exchange))

    def attach(self, undo: ExitStack) -> None:
        """Wrap ZeRO's gathers, steps and checkpoints until `undo` is closed."""
        zero = self._zero
        self._barrier.open()
        undo.callback(self._gather_persistent)
        self._source.attach(undo)
        for gathers in (self._gathers, *self._references):
            gathers.attach(undo)
        self._gathers.before_forward = self._release_exact
        self._follow_steps(undo)
        surround(undo, zero, "checkpoint_event_prologue", after=lambda: setattr(self, "_expects_gaps", True))
        surround(undo, zero, "checkpoint_event_epilogue", after=self._after_checkpoint)
        for module in self._module.modules():
            if any(param in self._compressed for param in module.parameters(recurse=False)):
                # torch marks the hook with an attribute, which a bound method does not take.
                hook = module.register_state_dict_post_hook(lambda *args: self._leave_out_rounded(*args))
                undo.callback(hook.remove)
        if self._prefetcher:
            # LoCo has prefetched already. ZeRO's prefetch would make a module wait for later ones' weights.
            override(undo, self._coordinator, PREFETCH, 0)

    def make_exact(self) -> None:
        """Have the node's copy made equal to the master weights before it is next used."""
        if self._prefetcher:
            self._prefetcher.make_exact()

    def _follow_steps(self, undo: ExitStack) -> None:
        zero = self._zero
        original_post_step = zero._post_step
        uncompressed = [param for param in zero.persistent_parameters if param not in self._compressed]

        # Loops read and clamp gains and temperatures between steps, which ZeRO allows for persistent parameters.
        trained = [param for param in self._compressed if param.ds_persist and param in self._trained]
        kept = [param for param in trained if len(param.ds_shape) < 2 or is_small(param.ds_numel)]
        if others := len(trained) - len(kept):
            world.print_once(
                f"LoCo: with weight_bits, {others} matrices that ZeRO-3 would keep whole are empty between steps. "
                "Read or edit them inside deepspeed.zero.GatheredParameters."
            )

        def post_step(*args: Any, **kwargs: Any) -> None:
            # It would gather all persistent parameters in full. Forward fetches the matrices like any other.
            with ExitStack() as during:
                override(during, zero, "persistent_parameters", uncompressed)
                original_post_step(*args, **kwargs)
            self._gathers.gather_exactly(kept)

        def watched(original: Any) -> Any:
            def set_master(value: Any, param: Any, optim_state_key: str | None = None) -> None:
                self._masters_were_set |= optim_state_key is None
                original(value, param, optim_state_key)

            return set_master

        override(undo, zero, "_post_step", post_step)
        for name in ("set_full_hp_param", "set_local_hp_param"):
            override(undo, zero, name, watched(getattr(zero, name)))
        surround(undo, zero, "step", self._before_step, self._after_step)

    def _before_step(self) -> None:
        self._kept_exact = self._expects_gaps = False
        self._gathers.start_afresh()
        if self._prefetcher:
            self._prefetcher.before_step()

    def _after_step(self) -> None:
        self._samples.after_step()
        if not self._prefetcher or self._zero.overflow:
            return
        # An edit of an fp32 master reaches the partition only with a step, and is no change by the optimizer.
        (self._prefetcher.before_step if self._masters_were_set else self._prefetcher.after_step)()
        self._masters_were_set = False

    def _after_checkpoint(self) -> None:
        self._kept_exact = True
        self._gathers.start_afresh()

    def _release_exact(self) -> None:
        """Release the exact weights that a checkpoint left gathered. A resumed run would not compute with those."""
        if self._kept_exact:
            for param in self._zero.persistent_parameters:
                if (
                    param in self._compressed
                    and param not in self._gathers.held_by_user
                    and not param.ds_active_sub_modules
                ):
                    param.partition()
        self._kept_exact = self._expects_gaps = False

    def _gather_persistent(self) -> None:
        """Leave the persistent parameters gathered, as ZeRO does. Programs save small adapters from there."""
        if dist.is_initialized() and not self._barrier.is_unwinding():
            self._barrier.wait("With weight_bits, call remove() on all ranks.")
            self._zero.checkpoint_event_epilogue()

    def _leave_out_rounded(self, module: Any, state: dict[str, Any], prefix: str, _: Any) -> None:
        """Put empty tensors in a state dict in place of rounded weights, as for any that are not gathered.

        One rank alone may be asking, so we cannot gather the exact ones.
        """
        for name, param in module.named_parameters(recurse=False):
            if self._gathers.holds_rounded(param) and state.get(prefix + name, param) is not param:
                state[prefix + name] = param.detach().new_empty(0)
            if param in self._trained and param.ds_persist and not state.get(prefix + name, param).numel():
                self._warn_of_gaps()

    def _warn_of_gaps(self) -> None:
        if not self._expects_gaps and all(param.ds_persist for param in self._trained):
            world.logger.warning(
                "With weight_bits, state_dict() has empty tensors for ZeRO-3's persistent parameters too. Call it "
                "inside deepspeed.zero.GatheredParameters, or right after a checkpoint."
            )
        self._expects_gaps = True


def _choose(model: nn.Module, quantized_too: bool) -> tuple[dict[Any, str], dict[Any, str]]:
    """Return the parameters to compress with their names, and those of them that are not quantized already."""
    packed = {
        param
        for module in model.modules()
        for name, param in module.named_parameters(recurse=False)
        if is_packed(module, name, param)
    }
    # One rank alone may call `item()` on a single value, which ZeRO keeps gathered.
    compressed: dict[Any, str] = {
        param: plain_name(name)
        for name, param in model.named_parameters()
        if getattr(param, "ds_numel", 0) > 1
    }
    plain = {
        param: name
        for param, name in compressed.items()
        if param not in packed and param.ds_tensor.dtype in DTYPES
    }
    return compressed if quantized_too else plain, plain
