"""Checks at install that every rank passes or fails together, so that none is left waiting."""

import dataclasses
import functools
import gc
import os
import pickle
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from loco_hf.adapters import adapters_for
from loco_hf.adapters.base import Adapter
from loco_hf.adapters.ddp.adapter import DDPAdapter
from loco_hf.adapters.local import refusals
from loco_hf.adapters.local.wrapper import Wrapper
from loco_hf.adapters.models import device_of
from loco_hf.adapters.private import require
from loco_hf.checks import memory, saving
from loco_hf.codec.format import WIRE_VERSION
from loco_hf.codec.verify import check_kernels
from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError

_VERSION_MARK = ", from a loco-hf release with wire format "
_ON_CPU = "Without GPUs, call loco_hf.enable_cpu_fsdp() before building the Trainer or Accelerator."


def is_single_process() -> bool:
    """Return whether this is the only process, so that there is nothing to compress.

    It raises `LoCoError` if several processes were launched, and they have no process group.
    """
    launched = os.environ.get("WORLD_SIZE", "1")
    if not dist.is_initialized() and launched.isdigit() and int(launched) > 1:
        raise LoCoError(
            f"{launched} processes were launched, but they have no process group, so each would train alone. "
            f"In plain torch, call torch.distributed.init_process_group() first. {_ON_CPU}"
        )
    return world.size() == 1


class Agreed(NamedTuple):
    """What all ranks have agreed to install."""

    adapter: Adapter
    """The wrapper's adapter, which is not attached yet."""
    optimizer: Any
    """The optimizers whose steps LoCo follows."""
    wrapper: Wrapper | None
    """The wrapper for local steps, or None without them."""
    gathers_between_nodes: bool
    """Whether any rank gathers weights between nodes in a way that `weight_bits` could compress."""
    remark: str | None = None
    """A line about `weight_bits` to print after the opening one."""


def agree_on_adapter(
    model: Any, optimizer: Any, config: LoCoConfig, accelerated: bool, reference: Any
) -> Agreed:
    """Build the adapter for `model`, and check the setup on all ranks. If any rank fails, all raise.

    Unless `weight_bits` is a number, this also tries `weight_bits=4`. "auto" takes it if it works, and None only tells
    the user what it would save. The adapter's config has the choice that was made, the same on all ranks.
    """
    world.use_device(device_of(model))
    # Older releases compare only their own settings. With the version inside one of those, they stop too.
    own = dataclasses.asdict(config) | {"backend": f"{config.backend}{_VERSION_MARK}{WIRE_VERSION}"}
    message = own, world.node_name(world.rank())
    shared = world.all_gather_object(message, for_older_releases=pickle.dumps(message))
    _check_same_settings([settings for settings, _ in shared])
    agree = functools.partial(_agree, model, optimizer, [node for _, node in shared], accelerated, reference)
    if config.weight_bits in (4, 8):
        return agree(config)
    plain, automatic = agree(dataclasses.replace(config, weight_bits=None)), config.weight_bits == "auto"
    reason, hint = f"{plain.adapter.name} gathers none between nodes in a way that LoCo can replace.", None
    if plain.gathers_between_nodes:
        try:
            with world.without_warnings():
                with_copy = agree(
                    dataclasses.replace(config, weight_bits=4), with_room_to_spare=True, will_run=automatic
                )
        except Exception as refusal:
            reason = str(refusal)
        else:
            if automatic:
                return with_copy
            hint = saving.unused_saving(plain.adapter, with_copy.adapter)
            del with_copy
        if plain.adapter.exchange.device.type != "cpu":
            # The adapter that was only tried may hold device memory, and its parts refer to each other.
            gc.collect()
    return plain._replace(remark=saving.passed_over(reason) if automatic else hint)


def _agree(
    model: Any,
    optimizer: Any,
    node_names: list[str],
    accelerated: bool,
    reference: Any,
    config: LoCoConfig,
    with_room_to_spare: bool = False,
    will_run: bool = True,
) -> Agreed:
    """Build and check an adapter for one `config`, and exchange the outcome with all ranks.

    `with_room_to_spare` also refuses a copy of the weights that would leave little memory. Without `will_run`, the
    adapter is only a trial, and its kernels are not compiled.
    """
    failure: Exception | None = None
    no_room, wrapper, gathered, spans_nodes = None, None, 0.0, False
    try:
        adapter = _build_adapter(model, config, node_names, accelerated)
        given, optimizer = optimizer, adapter.find_optimizer(optimizer)
        if config.local_steps is not None:
            refusals.check_optimizers(given, optimizer)
            wrapper = refusals.wrapper_for(adapter, model)
        _check_all_averaged(adapter, model, adapter.not_averaged(model, optimizer))
        if reference is not None:
            adapter.match_reference(reference)
        if will_run:
            check_kernels(adapter.exchange.compressor.backend, config, adapter.exchange.device)
        no_room = memory.check_fit(adapter, optimizer, with_room_to_spare)
        gathered = adapter.bytes_gathered_between_nodes()
        spans_nodes = any(each.topology.hierarchical for each in adapter.exchange.reducers.values())
    except Exception as error:
        failure = error
    own = (None if failure is None else str(failure), no_room, gathered, spans_nodes)
    messages, notices, sizes, spans = zip(*world.all_gather_object(own), strict=True)
    if failure is not None:
        raise failure
    for rank, message in enumerate(messages):
        if message is not None:
            raise LoCoError(f"LoCo could not be installed on rank {rank}: {message}")
    adapter.exchange.no_room_for_sums = next(filter(None, notices), None)
    adapter.exchange.all_ranks_span_nodes = all(spans)
    return Agreed(adapter, optimizer, wrapper, any(sizes))


def _check_same_settings(by_rank: list[dict[str, Any]]) -> None:
    versions = []
    for settings in by_rank:
        settings["backend"], _, version = settings["backend"].partition(_VERSION_MARK)
        versions.append(version or "1")
    for rank, settings in enumerate(by_rank):
        if versions[rank] != versions[0]:
            raise LoCoError(
                f"Rank 0 sends version {versions[0]} of LoCo's wire format, and rank {rank} version {versions[rank]}. "
                "Install the same release of loco-hf on every node."
            )
        differences = [
            f"`{name}` is {first!r} on rank 0 but {settings.get(name)!r} on rank {rank}"
            for name, first in by_rank[0].items()
            if settings.get(name) != first
        ]
        if differences:
            raise LoCoError(
                f"The ranks' LoCo settings differ: {'; '.join(differences)}. Give all ranks the same config, "
                "and check the LOCO_* variables on each node."
            )


def _check_all_averaged(adapter: Adapter, model: Any, not_averaged: list[str]) -> None:
    """Warn of parameters that are trained outside the wrapper, or raise where the user cannot be averaging them.

    It is only a warning because a loop may all-reduce them itself, and FSDP2 keeps no record of `ignored_params`.
    """
    if not not_averaged:
        return
    others = f" and {len(not_averaged) - 1} more" if len(not_averaged) > 1 else ""
    problem = (
        f"The optimizer trains {not_averaged[0]}{others} outside {adapter.name}, which does not average those "
        "gradients, so the ranks will drift apart."
    )
    remedy = (
        "Add or unfreeze parameters, such as LoRA adapters, before the model is wrapped, and wrap all of it."
    )
    if getattr(getattr(model, "config", None), "distributed_config", None) is not None:
        raise LoCoError(f"{problem} With LoRA, load the model without `distributed_config`.")
    if adapter.exchange.config.local_steps is not None:
        raise LoCoError(f"{problem} The rounds of local_steps would leave them out too. {remedy}")
    world.warn(f"LoCo: {problem} {remedy} If your loop averages them itself, ignore this.")


def _after_evaluation(model: Any) -> str:
    if not getattr(model, "_is_accelerate_prepared", False):
        return ""
    return (
        " Accelerate does not wrap a model that it has prepared for evaluation, as trainer.evaluate() does before "
        "train(). Evaluate with a Trainer and a model of its own, or after training has begun."
    )


def _build_adapter(model: Any, config: LoCoConfig, node_names: list[str], accelerated: bool) -> Adapter:
    require(torch._C, "_current_graph_task_id")
    kinds = list(adapters_for(model))
    if not kinds:
        raise LoCoError(
            f"{type(model).__name__} is in no wrapper that LoCo supports, so LoCo would do nothing and each of the "
            f"{world.size()} processes may be training alone. Wrap it in FSDP2, FSDP1, DDP, DeepSpeed or "
            f"megatron-core's DDP, and give install() the wrapped model. {_ON_CPU}{_after_evaluation(model)}"
        )
    if len(kinds) > 1:
        names = " and ".join(kind.__name__.removesuffix("Adapter") for kind in kinds)
        raise LoCoError(
            f"The model is wrapped in both {names}. Use one; FSDP2 on a 2-D mesh shards and replicates."
        )
    if accelerated and kinds[0] is DDPAdapter:
        for asked, remedy in (("FSDP", _ON_CPU), ("DeepSpeed", "Build the Accelerator without cpu=True.")):
            # Accelerate sets this from a plugin or a config file, and keeps it when it builds something else.
            if os.environ.get(f"ACCELERATE_USE_{asked.upper()}", "").lower() in ("true", "1"):
                raise LoCoError(
                    f"{asked} was asked for, but DDP was built, as Accelerate does on CPU. {remedy}"
                )
    if config.local_steps is not None:
        refusals.check_wrapper(kinds[0])
    adapter = kinds[0](model, config, node_names)
    if all(reducer.topology.size == 1 for reducer in adapter.exchange.reducers.values()):
        raise LoCoError(
            f"{adapter.name} has no data-parallel group of more than one rank here, so no gradient travels and "
            "LoCo would do nothing. Add data-parallel ranks, or leave LoCo out."
        )
    return adapter
