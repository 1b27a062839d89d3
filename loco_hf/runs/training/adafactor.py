"""Adafactor for FSDP2, where Transformers' own fails because its row and column state is not sharded."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributed import tensor as dtensor
from transformers.optimization import Adafactor


class ShardedAdafactor(Adafactor):
    """An Adafactor that makes the same update on sharded parameters as `optim="adafactor"` on whole ones.

    It works on the local shards, which FSDP2 cuts from the first dimension. DTensor's own means fail on a
    tensor with fewer rows than ranks, such as 8 experts on 32 GPUs.
    """

    def __init__(self, params: Any, lr: float) -> None:
        super().__init__(params, lr=lr, scale_parameter=False, relative_step=False)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Update each parameter that has a gradient. All ranks must call this together."""
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for p in group["params"]:
                if p.grad is not None:
                    update = self._direction(p, group)
                    rms = (_total(update.square().sum(), p) / p.numel()).sqrt()
                    update /= (rms / group["clip_threshold"]).clamp(min=1.0)
                    weights = _local(p).float()
                    _local(p).copy_(weights - group["lr"] * (group["weight_decay"] * weights + update))
        return loss

    def _direction(self, p: Tensor, group: dict[str, Any]) -> Tensor:
        """Update the second moment, and return the gradient divided by its root."""
        state = self.state[p]
        if not state:
            state.update(step=0, **_new_moments(p))
        state["step"] += 1
        weight = float(state["step"]) ** group["decay_rate"]
        grad = _local(p.grad).float()
        squares = grad.square() + group["eps"][0]

        def average(name: str, new: Tensor) -> Tensor:
            # Loading a checkpoint casts the state to the parameter's dtype.
            state[name] = state[name].float()
            return _local(state[name]).lerp_(new, weight)

        if p.ndim < 2:
            return grad * average("exp_avg_sq", squares).rsqrt()
        rows = average("exp_avg_sq_row", squares.mean(dim=-1))
        if p.ndim == 2:
            column_means, row_mean = _total(squares.sum(dim=0), p) / len(p), _total(rows.sum(), p) / len(p)
        else:
            column_means, row_mean = squares.mean(dim=-2), rows.mean(dim=-1, keepdim=True)
        columns = average("exp_avg_sq_col", column_means)
        return grad * (rows / row_mean).rsqrt().unsqueeze(-1) * columns.rsqrt().unsqueeze(-2)


def _local(tensor: Any) -> Tensor:
    return tensor.to_local() if isinstance(tensor, dtensor.DTensor) else tensor


def _total(part: Tensor, p: Tensor) -> Tensor:
    """Return the sum of `part` over the ranks that `p` is sharded on."""
    if not isinstance(p, dtensor.DTensor):
        return part
    placements = [dtensor.Partial() if each.is_shard() else each for each in p.placements]
    return dtensor.DTensor.from_local(part, p.device_mesh, placements).full_tensor().to(part.device)


def _new_moments(p: Tensor) -> dict[str, Tensor]:
    if p.ndim < 2:
        return {"exp_avg_sq": torch.zeros_like(p, dtype=torch.float32)}

    def zeros(shape: torch.Size, sharded: bool) -> Tensor:
        if not isinstance(p, dtensor.DTensor):
            return p.new_zeros(shape, dtype=torch.float32)
        placements = p.placements if sharded else [dtensor.Replicate()] * p.device_mesh.ndim
        state = dtensor.zeros(shape, dtype=torch.float32, device_mesh=p.device_mesh, placements=placements)
        return state.to(p.device)

    # A matrix's column means no longer have the dimension that is sharded.
    columns = zeros(p.shape[:-2] + p.shape[-1:], sharded=p.ndim > 2)
    return {"exp_avg_sq_row": zeros(p.shape[:-1], sharded=True), "exp_avg_sq_col": columns}
