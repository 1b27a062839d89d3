"""bf16 matrix products through fp32, on CPUs that have no bf16 instructions.

There torch's own bf16 products are 10 to 100 times slower than fp32. Inputs and results stay bf16 and sums
are fp32, as on a GPU, so what a run sends between processes does not change.
"""

import functools
import warnings
from typing import Any

import torch

_OPERATORS = (
    "mm",
    "addmm",
    "bmm",
    "baddbmm",
    "_grouped_mm",
    "_scaled_dot_product_flash_attention_for_cpu",
    "_scaled_dot_product_flash_attention_for_cpu_backward",
)
_BF16_INSTRUCTIONS = ("avx512_bf16", "amx_bf16", "bf16")


def enable_fp32_matmul() -> bool:
    """Compute bf16 products through fp32 from now on if this CPU needs it, and return whether it does."""
    capabilities = torch.cpu.get_capabilities()
    if any(capabilities.get(name) for name in _BF16_INSTRUCTIONS):
        return False
    _register()
    return True


@functools.cache  # The kernels stay registered for as long as their library is alive.
def _register() -> torch.library.Library:
    library = torch.library.Library("aten", "IMPL")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="(?s).*Overriding a previously registered kernel")
        for name in _OPERATORS:
            kernel = torch.library.get_kernel(f"aten::{name}", "CPU")
            library.impl(name, functools.partial(_through_fp32, name, kernel), "CPU", with_keyset=True)
    return library


def _through_fp32(name: str, kernel: Any, keys: Any, *args: Any, **kwargs: Any) -> Any:
    if args[0].dtype != torch.bfloat16 or args[1].dtype != torch.bfloat16:
        return kernel.call_boxed(keys, *args, **kwargs)
    result = kernel.call_boxed(keys, *map(_widen, args), **{key: _widen(v) for key, v in kwargs.items()})
    if name.endswith("for_cpu"):
        return result[0].bfloat16(), result[1]  # Attention's log-sum-exp is fp32 for any input.
    return result.bfloat16() if isinstance(result, torch.Tensor) else tuple(r.bfloat16() for r in result)


def _widen(value: Any) -> Any:
    return value.float() if isinstance(value, torch.Tensor) and value.dtype == torch.bfloat16 else value
