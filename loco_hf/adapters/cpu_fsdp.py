"""Running real FSDP on CPU processes, for trying LoCo and testing it without GPUs.

Accelerate builds FSDP only on accelerators, and FSDP1 assumes that moving a tensor to the CPU copies it.
`TrainingArguments` also rebuilds Accelerate's state, so a flag set beforehand would be lost. This module therefore
wraps a few of their functions. Each wrapper acts only on a run that is on the CPU.
"""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable
from typing import Any

import torch
from accelerate import DistributedType, FullyShardedDataParallelPlugin, PartialState
from accelerate.state import AcceleratorState
from accelerate.utils import parse_flag_from_env

from loco_hf.adapters.private import require

_CPU = torch.device("cpu")
_originals: dict[tuple[Any, str], Any] = {}


def enable_cpu_fsdp() -> None:
    """Make FSDP2 and FSDP1 work on CPU processes, for the rest of this process.

    Call it before building the `Trainer` or `Accelerator`, or before wrapping with FSDP1 by hand (with
    `device_id=torch.device("cpu")`). Runs on GPUs, runs on one process and DDP runs are unaffected.
    """
    _wrap(PartialState, "__init__", _join_cpu_processes)
    _wrap(AcceleratorState, "__init__", _allow_fsdp)
    try:
        from torch.distributed.fsdp import _flat_param, _init_utils, _optim_utils
    except ImportError:
        return  # This torch has no FSDP1.
    _wrap(FullyShardedDataParallelPlugin, "__post_init__", _allow_sync_module_states)
    _wrap(_init_utils, "_check_module_states_for_sync_module_states", _allow_cpu_broadcast)
    _wrap(_flat_param.FlatParamHandle, "to_cpu", _keep_flat_param)
    _wrap(_optim_utils, "_unflatten_orig_param_states", _copy_optimizer_state)


def enable_without_accelerator() -> None:
    """Call `enable_cpu_fsdp` if several processes were launched on a machine without a GPU."""
    if _is_launched() and not torch.accelerator.is_available():
        enable_cpu_fsdp()


def disable_cpu_fsdp() -> None:
    """Undo `enable_cpu_fsdp`."""
    while _originals:
        (owner, name), original = _originals.popitem()
        setattr(owner, name, original)


def _wrap(owner: Any, name: str, wrapper: Callable[..., Any]) -> None:
    if (owner, name) in _originals:
        return
    require(owner, name)
    original = getattr(owner, name)

    @functools.wraps(original)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        return wrapper(original, *args, **kwargs)

    _originals[owner, name] = original
    setattr(owner, name, wrapped)


def _is_launched() -> bool:
    return int(os.environ.get("WORLD_SIZE", "1")) > 1


def _join_cpu_processes(original: Callable[..., None], state: Any, cpu: bool = False, **kwargs: Any) -> None:
    """Make launched processes that find no GPU join one group. Without `cpu=True` each would train alone."""
    original(state, cpu or (_is_launched() and not torch.accelerator.is_available()), **kwargs)


def _allow_fsdp(original: Callable[..., None], state: Any, *args: Any, **kwargs: Any) -> None:
    """Have Accelerate use an FSDP plugin on the CPU. It does so only under MULTI_GPU, so we claim that."""
    if kwargs.get("fsdp_plugin") is not None:
        call = inspect.signature(original).bind(state, *args, **kwargs).arguments
        cpu = call.get("cpu", False) or parse_flag_from_env("ACCELERATE_USE_CPU")
        processes = PartialState(cpu, **call.get("kwargs", {}))
        if processes.distributed_type == DistributedType.MULTI_CPU:
            processes.distributed_type = DistributedType.MULTI_GPU
            processes.device = _CPU  # FSDP1 takes "cpu:0" for another device than its parameters'.
            if torch.accelerator.is_available():
                # The CPU was asked for, but FSDP2's default mesh and barriers would go to the accelerator.
                _wrap(torch._C, "_get_accelerator", lambda *_args, **_kwargs: _CPU)
    original(state, *args, **kwargs)


def _allow_sync_module_states(original: Callable[..., None], plugin: Any) -> None:
    """Allow FSDP1's broadcast of rank 0's weights, which Accelerate refuses on the CPU."""
    version = plugin.fsdp_version or int(os.environ.get("FSDP_VERSION", "1"))
    if version != 1 or (torch.accelerator.is_available() and not torch.backends.mps.is_available()):
        return original(plugin)
    sync, lean = plugin.sync_module_states, plugin.cpu_ram_efficient_loading
    sync = parse_flag_from_env("FSDP_SYNC_MODULE_STATES") if sync is None else sync
    lean = parse_flag_from_env("FSDP_CPU_RAM_EFFICIENT_LOADING") if lean is None else lean
    plugin.sync_module_states = plugin.cpu_ram_efficient_loading = False
    original(plugin)
    plugin.sync_module_states, plugin.cpu_ram_efficient_loading = bool(sync or lean), bool(lean)
    os.environ["FSDP_CPU_RAM_EFFICIENT_LOADING"] = str(bool(lean))
    if plugin.sync_module_states:
        plugin.param_init_fn = lambda module: module.to_empty(device=_CPU, recurse=False)
    return None


def _allow_cpu_broadcast(original: Callable[..., None], module_states: list[torch.Tensor]) -> None:
    """Skip FSDP1's own refusal of that broadcast, since gloo can send CPU tensors."""
    if torch.distributed.get_backend() != "gloo":
        original(module_states)


def _keep_flat_param(original: Callable[..., Any], handle: Any) -> Any:
    """Skip FSDP1's move to the CPU, after which it would free the parameter and then read the freed memory."""
    return contextlib.nullcontext() if handle.device.type == "cpu" else original(handle)


def _copy_optimizer_state(original: Callable[..., None], *args: Any, **kwargs: Any) -> None:
    """Make FSDP1 copy each Adam moment out of its gather buffer, which `.cpu()` does not do on the CPU."""
    call = inspect.signature(original).bind(*args, **kwargs)
    if call.arguments["fsdp_param_info"].handle.device.type == "cpu":
        call.arguments["cpu_offload"] = False
    original(*call.args, **call.kwargs)
