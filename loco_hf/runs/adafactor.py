"""Transformers' Adafactor for FSDP2, where the stock one fails: its row and column state is unsharded."""

from typing import Any

import torch
from torch.distributed import tensor as dtensor
from transformers.optimization import Adafactor


class ShardedAdafactor(Adafactor):
    """The same update as on whole tensors, with the settings of `optim="adafactor"`."""

    def __init__(self, params: Any, lr: float) -> None:
        super().__init__(params, lr=lr, scale_parameter=False, relative_step=False)
        self.register_step_pre_hook(lambda *_: self._shard_new_state())
        self.register_step_post_hook(lambda *_: self._drop_parameter_norms())

    def _shard_new_state(self) -> None:
        for group in self.param_groups:
            for p in group["params"]:
                if (
                    isinstance(p, dtensor.DTensor)
                    and p.ndim >= 2
                    and p.grad is not None
                    and not self.state[p]
                ):
                    # FSDP2 shards the first dimension, which a matrix's column means no longer have.
                    columns = p.placements if p.ndim > 2 else [dtensor.Replicate()] * p.device_mesh.ndim
                    self.state[p].update(
                        step=0,
                        exp_avg_sq_row=_zeros(p, p.shape[:-1], p.placements),
                        exp_avg_sq_col=_zeros(p, p.shape[:-2] + p.shape[-1:], columns),
                    )

    def _drop_parameter_norms(self) -> None:
        """They are unused without `scale_parameter`, and as unreduced sums they cannot be checkpointed."""
        for state in self.state.values():
            state["RMS"] = 0


def _zeros(like: dtensor.DTensor, shape: torch.Size, placements: Any) -> torch.Tensor:
    return dtensor.zeros(shape, dtype=torch.float32, device_mesh=like.device_mesh, placements=placements)
