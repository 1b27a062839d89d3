"""Imported once by the process that workers are forked from, so that a worker starts at once."""

import contextlib
import gc
import importlib

import accelerate  # noqa: F401
import peft  # noqa: F401
import pytest  # noqa: F401
import torch
import torch.distributed.checkpoint.state_dict
import transformers

import loco_hf.adapters.cpu_fsdp
import loco_hf.adapters.ddp.adapter
import loco_hf.adapters.fsdp1.adapter
import loco_hf.adapters.fsdp2.adapter
import loco_hf.callback  # noqa: F401
from loco_hf.codec import Format, Segment, Segments, select_backend

for name in ("Trainer", "LlamaForCausalLM", "MixtralForCausalLM", "AutoModelForCausalLM", "AutoTokenizer"):
    getattr(transformers, name)
# The first save or load would compile a thousand patterns for this. Transformers 4 has none.
with contextlib.suppress(ModuleNotFoundError):
    importlib.import_module("transformers.conversion_mapping").get_checkpoint_conversion_mapping("llama")

backend, wire, segments = (
    select_backend("numba", torch.device("cpu")),
    Format(4, 64),
    Segments([Segment(0, 64)], 64),
)
values, message = torch.zeros(64), wire.empty(1, 1, device=torch.device("cpu"))
backend.encode(values, segments, wire, message[0])
backend.decode(message, segments, wire, values)
backend.fingerprint([values])
# A collection in a worker would otherwise walk, and so copy, all of the above.
gc.freeze()
