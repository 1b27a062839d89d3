"""Every wrapper and mode, by the ranks that it needs."""

import torch
from torch.distributed.fsdp import MixedPrecision, MixedPrecisionPolicy

from tests.streams.scenarios import Case

BF16 = {"mp_policy": MixedPrecisionPolicy(torch.bfloat16)}
FSDP1_BF16 = {"mixed_precision": MixedPrecision(torch.bfloat16, torch.bfloat16)}
SMALL_BUCKETS = {"bucket_cap_mb": 0.001}
SCALER, SKIP, CHUNKS = ("scaler",), ("skip a unit",), ("chunks",)

ONE_NODE = {
    "fsdp2 baseline": Case("fsdp2", None),
    "fsdp2 flat": Case("fsdp2", options=BF16),
    "fsdp2 divide factor": Case("fsdp2", quirks=("divide factor",)),
    "fsdp2 scaler": Case("fsdp2", quirks=SCALER),
    "fsdp2 unfrozen later": Case("fsdp2", quirks=("unfreeze",)),
    "fsdp2 reference kernels": Case("fsdp2", {"backend": "reference"}),
    "fsdp2 weight_bits=4 by hand": Case("fsdp2", {"weight_bits": 4}, quirks=("unshard by hand",)),
    "ddp baseline": Case("ddp", None, SMALL_BUCKETS),
    "ddp scaler": Case("ddp", options={**SMALL_BUCKETS, "gradient_as_bucket_view": True}, quirks=SCALER),
    "ddp join": Case("ddp", options=SMALL_BUCKETS, quirks=("join",)),
    "fsdp1 baseline": Case("fsdp1", None),
    "fsdp1 flat": Case("fsdp1", options=FSDP1_BF16, quirks=SCALER),
    "fsdp1 no shard baseline": Case("fsdp1-no-shard", None),
    "fsdp1 no shard": Case("fsdp1-no-shard", micro_batches=2),
}
TWO_NODES = {
    "fsdp2 hierarchical": Case("fsdp2", options=BF16, quirks=SCALER),
    "fsdp2 accumulation": Case("fsdp2", micro_batches=2, quirks=SKIP),
    "fsdp2 discarded sum": Case(
        "fsdp2", micro_batches=2, quirks=("discard", "no wait between micro-batches")
    ),
    "fsdp2 gradients set to None": Case("fsdp2", quirks=("discard by hand",)),
    "fsdp2 weight_bits=4": Case("fsdp2", {"weight_bits": 4}, BF16, quirks=CHUNKS),
    "fsdp2 weight_bits=8": Case("fsdp2", {"weight_bits": 8}, BF16),
    "fsdp2 bits=16": Case("fsdp2", {"bits": 16}, quirks=CHUNKS),
    "hsdp baseline": Case("hsdp", None),
    "hsdp": Case("hsdp", {"weight_bits": 4}, BF16, micro_batches=2, quirks=SKIP),
    "mixed baseline": Case("mixed", None),
    "mixed": Case("mixed", quirks=SCALER),
    "ddp accumulation": Case("ddp", options=SMALL_BUCKETS, micro_batches=2, quirks=CHUNKS),
    "ddp bits=16": Case("ddp", {"bits": 16}, SMALL_BUCKETS),
    "fsdp1 accumulation": Case("fsdp1", micro_batches=2, quirks=SKIP),
    "fsdp1 hybrid baseline": Case("fsdp1-hybrid", None),
    "fsdp1 hybrid": Case("fsdp1-hybrid", micro_batches=2),
}
