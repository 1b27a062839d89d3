"""LoCo: low-bit gradient communication with error feedback, for Hugging Face Trainer and Accelerate."""

import importlib
import os
from typing import TYPE_CHECKING, Any

from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError

if TYPE_CHECKING:
    from loco_hf.adapters.cpu_fsdp import enable_cpu_fsdp
    from loco_hf.callback import LoCoCallback
    from loco_hf.plugin import LoCoPlugin
    from loco_hf.recovery import recover

__all__ = ["LoCoCallback", "LoCoConfig", "LoCoError", "LoCoPlugin", "enable_cpu_fsdp", "recover"]

# These import torch and transformers, which takes seconds that `loco plan` or a recipe error should not.
_LAZY = {
    "LoCoCallback": "loco_hf.callback",
    "LoCoPlugin": "loco_hf.plugin",
    "enable_cpu_fsdp": "loco_hf.adapters.cpu_fsdp",
    "recover": "loco_hf.recovery",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'loco_hf' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def _watch_other_nodes() -> None:
    """Start the heartbeat of an elastic run before its script has a process group, or has built a `LoCoConfig`."""
    config = LoCoConfig.from_env({"LOCO_LOCAL_STEPS": "1", _TIMEOUT_VARIABLE: os.environ[_TIMEOUT_VARIABLE]})
    importlib.import_module("loco_hf.elastic.heartbeat").start_before_process_group(config.elastic_timeout)


_TIMEOUT_VARIABLE = "LOCO_ELASTIC_TIMEOUT"
if os.environ.get(_TIMEOUT_VARIABLE) and "TORCHELASTIC_RUN_ID" in os.environ:
    _watch_other_nodes()
