"""The errors that several adapters raise for setups that they do not support."""

from collections.abc import Iterable
from typing import Any

import torch

from loco_hf.codec import DTYPES
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError


def check_dtypes(dtypes: Iterable[torch.dtype]) -> None:
    """Raise if the codec cannot compress one of the gradient dtypes."""
    for dtype in dtypes:
        if dtype not in DTYPES:
            raise LoCoError(f"LoCo cannot compress {dtype} gradients. Train in bf16, fp16 or fp32.")


def refuse_weight_bits(config: LoCoConfig, reason: str) -> None:
    """Raise with `reason` if `weight_bits` is set."""
    if config.weight_bits is not None:
        raise LoCoError(f"weight_bits={config.weight_bits} cannot be used: {reason}, or unset weight_bits.")


def refuse_reference() -> LoCoError:
    """Return the error for a reference model whose weights cannot be rounded as the model's are."""
    return LoCoError(
        "weight_bits=8 rounds the model's weights, and the loss compares the model with a reference that cannot be "
        "rounded alike, so it would take rounding for learning. Shard the reference with FSDP2 as the model is, "
        "and do not precompute its log-probabilities; or use weight_bits=4, which starts from exact weights."
    )


def refuse_second_hook(wrapper: str, hook: Any) -> LoCoError:
    """Return the error for a wrapper that has a communication hook already, be it ours or the user's."""
    name = hook if isinstance(hook, str) else getattr(hook, "__qualname__", type(hook).__name__)
    if getattr(hook, "__module__", "").startswith("loco_hf."):
        return LoCoError("LoCo is already installed on this model. Call remove() on that plugin first.")
    return LoCoError(
        f"{wrapper} already has a communication hook ({name}), and takes only one. Do not register it, or do "
        "not use LoCo."
    )
