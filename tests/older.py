"""What the tests must do differently on older releases, with or without LoCo."""

import inspect
import os

import torch
from accelerate.utils import load_fsdp_optimizer
from transformers import TrainingArguments

# Without this, Accelerate drops the optimizer's state when it resumes FSDP2 from a sharded checkpoint.
RESTORES_SHARDED_OPTIMIZER = "get_optimizer_state_dict" in inspect.getsource(load_fsdp_optimizer)

# An older Trainer resumes CPU processes onto "cpu:0", which torch.load does not know.
torch.serialization.register_package(
    99, lambda _: None, lambda storage, location: storage if location == "cpu:0" else None
)


def pipelines_over_gloo():
    """An older stage greets its neighbour with an int64 and expects a float, on which gloo aborts."""
    from torch.distributed.pipelining import PipelineStage

    greeting = getattr(PipelineStage, "_get_init_p2p_neighbors_ops", None)
    return greeting is None or "torch.zeros(1, device=self.device)" not in inspect.getsource(greeting)


def pass_fsdp_config_on(arguments, strategy):
    """Transformers 4 leaves most of FSDP's settings to the variables that `accelerate launch` sets."""
    if not hasattr(TrainingArguments, "_process_fsdp_args"):
        config = {"state_dict_type": "FULL_STATE_DICT", **arguments["fsdp_config"]}
        arguments["fsdp"] = f"{strategy.lower()} auto_wrap"
        os.environ.update({f"FSDP_{name.upper()}": str(value) for name, value in config.items()})
