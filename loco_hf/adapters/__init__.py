"""One adapter for each wrapper, such as DDP or FSDP2. Most uses of other libraries' private names are here."""

import importlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from loco_hf.adapters.base import Adapter

# The module that must be loaded for a wrapper to exist, and our adapter for it. FSDP1 is deprecated, and may go.
_ADAPTERS = (
    ("torch", "ddp.adapter", "DDPAdapter"),
    ("torch.distributed.fsdp.fully_sharded_data_parallel", "fsdp1.adapter", "FSDP1Adapter"),
    ("torch", "fsdp2.adapter", "FSDP2Adapter"),
    ("deepspeed", "deepspeed.adapter", "DeepSpeedAdapter"),
    ("megatron.core.distributed", "megatron.adapter", "MegatronAdapter"),
)


def adapters_for(model: Any) -> "Iterator[type[Adapter]]":
    """Yield the adapter classes whose wrapper is in the model."""
    for library, module, name in _ADAPTERS:
        if sys.modules.get(library) is not None:
            adapter = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            if adapter.matches(model):
                yield adapter
