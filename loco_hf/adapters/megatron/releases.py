"""Everything that differs between releases of megatron-core.

Each function asks what an object has. The release numbers only say where a feature first appeared.
"""

import inspect
from typing import Any

import torch
from torch import Tensor


def grad_sync_parameters(group: Any) -> tuple[str, ...]:
    """Return the parameters that a bucket group's `start_grad_sync` must have. It has none before 0.16."""
    return ("force_all_reduce",) if inspect.signature(group.start_grad_sync).parameters else ()


def gradient_in_bucket(param: Any) -> Tensor:
    """Return the part of the bucket that carries this parameter's gradient.

    That is `main_grad`, except that from 0.17 a parameter can accumulate in an fp32 `main_grad` outside the bucket.
    """
    copy = getattr(param, "main_grad_copy_in_grad_buffer", None)
    return param.main_grad if copy is None else copy


@torch.no_grad()
def complete_gradients(params: list[Any]) -> None:
    """Get the parameters' gradients into their buckets, as Megatron's `start_grad_sync` does before it sends."""
    # From 0.19, a layer's CUDA graph may still be writing them on another stream.
    for event in {getattr(param, "_cudagraph_wgrad_ready_event", None) for param in params}:
        if event is not None:
            torch.cuda.current_stream().wait_event(event)
    for param in params:
        if (in_bucket := gradient_in_bucket(param)) is not param.main_grad:
            in_bucket.copy_(param.main_grad)


def full_iteration_graph_remedy(model_config: Any) -> str | None:
    """Return how to turn off a CUDA graph of the whole training iteration, or None if there is none."""
    implementation = getattr(model_config, "cuda_graph_impl", None)
    if implementation == "full_iteration":
        return "Set cuda_graph_impl to another value than full_iteration"
    # Before 0.18 it is a scope: a string in 0.15, and then a list of enum members.
    scope = getattr(model_config, "cuda_graph_scope", None)
    names = [getattr(each, "name", each) for each in (scope if isinstance(scope, list) else [scope])]
    if implementation == "local" and "full_iteration" in names:
        return "Take full_iteration out of cuda_graph_scope"
    return None


def graphs_optimizer_step(optimizer_config: Any) -> bool:
    """Return whether the optimizer's step is replayed from a CUDA graph, which is possible from 0.17."""
    return getattr(optimizer_config, "optimizer_cuda_graph", False)


def shards_weights_beyond_tensor_parallelism(model_config: Any) -> bool:
    """Return whether the layers gather and reduce their weights over a further group, which is possible from 0.19."""
    sizes = ("gtp_weight_remat_size", "expert_gtp_weight_remat_size")
    return any(getattr(model_config, name, 1) > 1 for name in sizes)
