"""LoCo: low-bit gradient communication with error feedback, for Hugging Face Trainer and Accelerate."""

import importlib
from typing import TYPE_CHECKING, Any

from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError

if TYPE_CHECKING:
    from loco_hf.adapters.cpu_fsdp import enable_cpu_fsdp
    from loco_hf.callback import LoCoCallback
    from loco_hf.plugin import LoCoPlugin

__all__ = ["LoCoCallback", "LoCoConfig", "LoCoError", "LoCoPlugin", "enable_cpu_fsdp"]

# These import torch and transformers, which takes seconds that `loco plan` or a recipe error should not.
_LAZY = {
    "LoCoCallback": "loco_hf.callback",
    "LoCoPlugin": "loco_hf.plugin",
    "enable_cpu_fsdp": "loco_hf.adapters.cpu_fsdp",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'loco_hf' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)
