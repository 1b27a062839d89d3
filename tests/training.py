"""A tiny Llama, and every way to wrap and drive it. These run inside workers."""

import contextlib
import functools
import os
from dataclasses import dataclass

import torch
import torch.distributed as dist
from accelerate import Accelerator, FullyShardedDataParallelPlugin, ParallelismConfig
from accelerate.state import AcceleratorState
from accelerate.utils import GradientAccumulationPlugin
from peft import LoraConfig, get_peft_model
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import FullyShardedDataParallel, ShardingStrategy, fully_shard
from torch.distributed.fsdp.wrap import transformer_auto_wrap_policy
from torch.nn.parallel import DistributedDataParallel
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments

from loco_hf import LoCoCallback, LoCoConfig, LoCoPlugin, enable_cpu_fsdp
from tests import older
from tests.workers import ON_GPU, device

VOCABULARY, LENGTH = 67, 16


@dataclass(frozen=True)
class Wrapper:
    version: int | None
    """FSDP's version; None for DDP."""
    strategy: str = "FULL_SHARD"
    orig_params: bool = True
    replicas: int = 1
    """Under hybrid sharding; 0 for as many as there are ranks."""

    @property
    def all_reduces(self):
        return self.version is None or self.replicas != 1 or self.strategy == "NO_SHARD"

    def mesh_shape(self):
        replicas = self.replicas or dist.get_world_size()
        return replicas, dist.get_world_size() // replicas


WRAPPERS = {
    "fsdp2": Wrapper(2),
    "fsdp2-keep": Wrapper(2, "SHARD_GRAD_OP"),
    "hsdp": Wrapper(2, replicas=2),
    "hsdp-shard1": Wrapper(2, replicas=0),
    "fsdp1": Wrapper(1),
    "fsdp1-flat": Wrapper(1, orig_params=False),
    "fsdp1-grad-op": Wrapper(1, "SHARD_GRAD_OP"),
    "fsdp1-grad-op-flat": Wrapper(1, "SHARD_GRAD_OP", orig_params=False),
    "fsdp1-no-shard": Wrapper(1, "NO_SHARD"),
    "fsdp1-no-shard-flat": Wrapper(1, "NO_SHARD", orig_params=False),
    "fsdp1-hybrid": Wrapper(1, "HYBRID_SHARD", replicas=2),
    "ddp": Wrapper(None),
}
MAIN_WRAPPERS = ["fsdp2", "fsdp1", "ddp", "hsdp"]


def layout_for(kind, world=2):
    """`run_ranks` arguments: hybrid sharding needs two nodes of two ranks."""
    return {"world": 4, "per_node": 2} if WRAPPERS[kind].replicas == 2 else {"world": world}


def tiny_llama(**changes):
    """Its sizes divide by neither 3, 4 nor a block."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 44, "intermediate_size": 71, "num_hidden_layers": 2, "num_attention_heads": 2}
    return LlamaForCausalLM(LlamaConfig(vocab_size=VOCABULARY, use_cache=False, **{**sizes, **changes}))


def lora(rank=4):
    """The second layer and the root are wholly frozen."""
    config = LoraConfig(
        r=rank, target_modules=["q_proj", "v_proj"], layers_to_transform=[0], init_lora_weights=False
    )
    return get_peft_model(tiny_llama(), config)


def tokens(seed, rows=2):
    """Counting sequences, which a model can learn."""
    generator = torch.Generator().manual_seed(seed)
    start, stride = (
        torch.randint(low, high, (rows, 1), generator=generator) for low, high in ((0, 67), (1, 3))
    )
    return (start + stride * torch.arange(LENGTH)) % VOCABULARY


def batch(step, rank=None):
    ids = tokens(1000 * step + (dist.get_rank() if rank is None else rank)).to(device())
    return {"input_ids": ids, "labels": ids}


def dataset(rows=256):
    return [{"input_ids": ids, "labels": ids} for ids in tokens(0, rows)]


def layers_of(model):
    return [module for module in model.modules() if type(module).__name__.endswith("DecoderLayer")]


def wrap(kind, model, **options):
    """Wrap in plain torch; `options` go to the wrapper."""
    spec, model = WRAPPERS[kind], model.to(device())
    if spec.version is None:
        return DistributedDataParallel(model, **options)
    if spec.replicas == 1:
        mesh = init_device_mesh(device().type, (dist.get_world_size(),))
    else:
        mesh = init_device_mesh(device().type, spec.mesh_shape(), mesh_dim_names=("replicate", "shard"))
    if spec.version == 2:
        options.setdefault("reshard_after_forward", spec.strategy == "FULL_SHARD")
        for module in (*layers_of(model), model):
            fully_shard(module, mesh=mesh, **options)
        return model
    enable_cpu_fsdp()
    layer_types = {type(layer) for layer in layers_of(model)}
    return FullyShardedDataParallel(
        model,
        sharding_strategy=ShardingStrategy[spec.strategy],
        auto_wrap_policy=functools.partial(transformer_auto_wrap_policy, transformer_layer_cls=layer_types),
        use_orig_params=spec.orig_params,
        device_id=device(),
        device_mesh=mesh if spec.replicas != 1 else None,
        **options,
    )


def local(tensor):
    return tensor.to_local() if hasattr(tensor, "to_local") else tensor


def joined(tensors):
    parts = [local(tensor).detach().flatten().float().cpu() for tensor in tensors]
    return torch.cat([torch.zeros(0), *parts])


def weights(model):
    """This rank's master weights, end to end."""
    for module in model.modules():
        if hasattr(module, "reshard"):
            module.reshard()
    return joined(model.parameters())


def gradients(model):
    return joined(parameter.grad for parameter in model.parameters() if parameter.grad is not None)


def distance(actual, expected):
    return ((actual - expected).norm() / expected.norm()).item()


def plain(kind, settings, model=None, optimizer=None, scaler=None, **options):
    """A wrapped model, its optimizer and the plugin, which is None when `settings` is."""
    model = wrap(kind, tiny_llama() if model is None else model, **options)
    optimizer = (optimizer or functools.partial(torch.optim.SGD, lr=0.1))(model.parameters())
    if settings is None:
        return model, optimizer, None
    return model, optimizer, LoCoPlugin(LoCoConfig(**settings)).install(model, optimizer, scaler=scaler)


def train_steps(model, optimizer, steps):
    losses = []
    for step in steps:
        loss = model(**batch(step)).loss
        loss.backward()
        optimizer.step()
        optimizer.zero_grad()
        losses.append(loss.item())
    return losses


def _fresh_accelerate(spec):
    AcceleratorState._reset_state(reset_partial_state=True)
    os.environ.pop("ACCELERATE_USE_FSDP", None)
    # Under FSDP1, Accelerate lets this variable's default win over `reshard_after_forward`.
    os.environ["FSDP_SHARDING_STRATEGY"] = spec.strategy
    if spec.version is not None:
        enable_cpu_fsdp()
    if spec.version == 2 and spec.replicas != 1:
        replicas, shards = spec.mesh_shape()
        return ParallelismConfig(dp_replicate_size=replicas, dp_shard_size=shards)
    return None


def accelerated(kind, settings, model=None, accumulation=1, sync_each_batch=False, **options):
    """As `plain`, under Accelerate, and then the accelerator."""
    spec = WRAPPERS[kind]
    parallelism, plugin = _fresh_accelerate(spec), None
    if spec.version is not None:
        per_version = {"reshard_after_forward": spec.strategy == "FULL_SHARD"}
        if spec.version == 1:
            per_version = {"reshard_after_forward": spec.strategy, "use_orig_params": spec.orig_params}
        if not older.RESTORES_SHARDED_OPTIMIZER:
            per_version["state_dict_type"] = "FULL_STATE_DICT"
        plugin = FullyShardedDataParallelPlugin(
            fsdp_version=spec.version, auto_wrap_policy="transformer_based_wrap", **per_version
        )
    accelerator = Accelerator(
        cpu=not ON_GPU,
        fsdp_plugin=plugin,
        parallelism_config=parallelism,
        gradient_accumulation_plugin=GradientAccumulationPlugin(
            accumulation, sync_each_batch=sync_each_batch
        ),
        **options,
    )
    model = tiny_llama() if model is None else model
    with _two_gpus_a_node(spec):
        if spec.version == 1:
            model = accelerator.prepare(model)
            optimizer = accelerator.prepare(torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.5))
        else:
            model, optimizer = accelerator.prepare(
                model, torch.optim.SGD(model.parameters(), lr=0.1, momentum=0.5)
            )
    loco = None if settings is None else LoCoPlugin(LoCoConfig(**settings))
    if loco is not None:
        loco.install(model, optimizer, accelerator=accelerator)
    return model, optimizer, loco, accelerator


def accelerated_steps(model, optimizer, accelerator, steps):
    losses = []
    for step in steps:
        with accelerator.accumulate(model):
            loss = model(**batch(step)).loss
            accelerator.backward(loss)
            optimizer.step()
            optimizer.zero_grad()
        losses.append(loss.item())
    return losses


@contextlib.contextmanager
def _two_gpus_a_node(spec):
    """FSDP1's hybrid sharding takes the ranks per node from the device count, which is 1 for the CPU."""
    module = torch.get_device_module(device())
    count = module.device_count
    if spec.strategy == "HYBRID_SHARD":
        module.device_count = lambda: 2
    try:
        yield
    finally:
        module.device_count = count


def trainer_arguments(kind, folder, fsdp_config=None, **changes):
    spec = WRAPPERS[kind]
    arguments = {
        "output_dir": str(folder),
        "use_cpu": not ON_GPU,
        "per_device_train_batch_size": 2,
        "max_steps": 6,
        "optim": "sgd",
        "learning_rate": 0.1,
        "lr_scheduler_type": "constant",
        "logging_steps": 1,
        "save_strategy": "no",
        "report_to": [],
        "disable_tqdm": True,
        "remove_unused_columns": False,
        "dataloader_pin_memory": False,
        "parallelism_config": _fresh_accelerate(spec),
    }
    if spec.version is None:
        arguments["ddp_find_unused_parameters"] = False
    else:
        config = {"version": 2, "reshard_after_forward": spec.strategy == "FULL_SHARD"}
        if spec.version == 1:
            config = {
                "version": 1,
                "reshard_after_forward": spec.strategy,
                "use_orig_params": spec.orig_params,
            }
        arguments.update(fsdp=True, fsdp_config={**config, **(fsdp_config or {})})
        older.pass_fsdp_config_on(arguments, spec.strategy)
    return {**arguments, **changes}


def make_trainer(kind, settings, folder, model=None, callbacks=(), **changes):
    arguments = TrainingArguments(**trainer_arguments(kind, folder, **changes))
    callbacks = [*callbacks] if settings is None else [LoCoCallback(LoCoConfig(**settings)), *callbacks]
    model = tiny_llama() if model is None else model
    return Trainer(model, arguments, train_dataset=dataset(), eval_dataset=dataset(8), callbacks=callbacks)


def logged(trainer, key="loss"):
    return [entry[key] for entry in trainer.state.log_history if key in entry and "train_loss" not in entry]


def train_under(driver, kind, settings, folder, steps=6):
    """The losses, this rank's final weights and LoCo's figures, under "torch", "accelerate" or "trainer"."""
    if driver == "trainer":
        trainer = make_trainer(kind, settings, folder, max_steps=steps)
        with _two_gpus_a_node(WRAPPERS[kind]):
            trainer.train()
        return logged(trainer), weights(trainer.model), trainer.state.log_history[-1]
    if driver == "accelerate":
        model, optimizer, loco, accelerator = accelerated(kind, settings)
        losses = accelerated_steps(model, optimizer, accelerator, range(steps))
    else:
        model, optimizer, loco = plain(kind, settings)
        losses = train_steps(model, optimizer, range(steps))
    return losses, weights(model), loco and loco.stats()
