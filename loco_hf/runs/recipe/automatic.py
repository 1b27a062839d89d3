"""Rules that pick the settings of a run without a recipe, from its model, its data and its machine.

The rules are pure functions of a few measurements, which `runs/training/survey.py` takes. A pick is a
command-line option, so the user can read it, copy it and override it. This module does not import torch.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from loco_hf.config import LoCoConfig
from loco_hf.runs.cost import Cluster, Job
from loco_hf.runs.cost.memory import estimate
from loco_hf.runs.recipe.recipe import Recipe

# Chats and pairs are padded only to the longest in their batch, so their limit can be generous.
_LONGEST_EXAMPLE, _TEXT_BLOCK = 4096, 1024
_SHORTEST_CUT, _SHORTEST_BLOCK = 512, 128
_FEWEST_BLOCKS = 100
_STEPS_IN_AN_EPOCH = 32
_SMALLEST_BATCH, _LARGEST_BATCH, _LARGEST_MICRO_BATCH = 4, 128, 16
# The epochs for up to so many sequences. More sequences get one epoch.
_EPOCHS = {"examples": {50: 5, 10_000: 3, 50_000: 2}, "text": {200: 3, 1_000: 2}}
_FEWEST_BETWEEN_SAVES, _MOST_BETWEEN_SAVES = 100, 500  # steps
_LORA = {"lora.r": 16, "lora.lora_alpha": 32, "lora.target_modules": "all-linear"}
_LORA_FRACTION = 0.01  # of the model's parameters, roughly
# The values that a layer keeps for backward, for each token, as a multiple of the hidden size.
_KEPT_BY_A_LAYER = 24
# A logit is held in the model's dtype, in fp32, as a log-probability and as a gradient.
_BYTES_OF_A_LOGIT = 16
_RUNTIME_BYTES = 1.5e9  # Python, torch, and the device's and the collectives' own buffers
# The rest is for fragmentation, and on the CPU for other programs.
_USABLE_MEMORY = {"GPU": 0.9, "CPU": 0.7}
# A setting is not picked if the user gave one of these, which settle the same question.
_SETTLED_BY = {
    "bf16": ("fp16",),
    "fp16": ("bf16",),
    "num_train_epochs": ("max_steps",),
    "global_batch_size": ("gradient_accumulation_steps",),
    "activation_checkpointing": ("gradient_checkpointing",),
    "accelerate_config": ("fsdp",),
    "fsdp": ("accelerate_config",),
    "eval_steps": ("eval_strategy",),
    **dict.fromkeys(_LORA, ("lora",)),
}


@dataclass(frozen=True)
class MachineFacts:
    """The devices that will train. `memory` is the bytes of one GPU, or one process's part of the RAM."""

    device: str  # "GPU" or "CPU"
    processes: int
    machines: int
    memory: float
    has_bf16: bool


@dataclass(frozen=True)
class ModelFacts:
    """The size and shape of a model. `positions` is its context length, if it has one."""

    parameters: int
    layers: int
    hidden_size: int
    vocabulary: int
    positions: int | None
    has_experts: bool = False
    published_in_bf16: bool = False
    uses_every_parameter: bool = False  # in each forward pass on text


@dataclass(frozen=True)
class DataFacts:
    """The training sequences, as tokenized at the length from `length_to_read`. A stream has no count."""

    is_text: bool
    sequences: int | None
    longest: int


class Pick(NamedTuple):
    """Settings that were picked together, under their command-line names, and the reason to show."""

    settings: dict[str, Any]
    reason: str

    @property
    def options(self) -> list[str]:
        """Return the settings as command-line arguments."""
        pairs = ((f"--{key}", _spelled(value)) for key, value in self.settings.items())
        return list(itertools.chain.from_iterable(pairs))


@dataclass(frozen=True)
class _Layout:
    """What decides a process's memory."""

    lora: bool
    sharded: bool
    checkpointing: bool
    half_precision: bool
    length: int
    micro_batch: int = 1


def length_to_read(recipe: Recipe, model: ModelFacts, is_text: bool) -> int:
    """Return the `data.max_length` at which to tokenize the data. `pick_settings` may then lower it."""
    if "data.max_length" in recipe.given:
        return recipe.data.max_length
    wanted = _TEXT_BLOCK if is_text else _LONGEST_EXAMPLE
    return min(wanted, model.positions or wanted)


def pick_settings(recipe: Recipe, machine: MachineFacts, model: ModelFacts, data: DataFacts) -> list[Pick]:
    """Pick the settings that `recipe` leaves open. A setting that the user gave is never among the picks."""
    precision = _precision(recipe, machine, model)
    half = any((precision.settings | recipe.training).get(name) for name in ("bf16", "fp16"))
    length, data = _length(recipe, model, data)
    layout = _first_that_fits(recipe, machine, model, data.longest, half)
    if layout.length < data.longest:
        length = Pick({"data.max_length": layout.length}, "longer sequences would not fit in memory")
        if data.is_text and data.sequences:
            data = replace(data, sequences=data.sequences * data.longest // layout.length)
    batch = _global_batch(recipe, machine, data)
    layout = _with_largest_micro_batch(recipe, machine, model, layout, batch // machine.processes)
    epochs = _epochs(data)
    steps = recipe.training.get("max_steps", -1)
    if steps < 0:
        in_an_epoch = math.ceil((data.sequences or 0) / batch)
        steps = math.ceil(in_an_epoch * recipe.training.get("num_train_epochs", epochs))
    picks = [
        precision,
        length,
        *_layout_picks(recipe, machine, model, layout),
        Pick({"global_batch_size": batch}, "sequences in a step; more data gets larger steps"),
        Pick({"num_train_epochs": epochs}, f"{steps:,} steps; less data gets more epochs"),
        _learning_rate(recipe, model, layout),
        Pick({"lr_scheduler_type": "cosine", "warmup_steps": 0.1}, "warm up for a tenth of the steps"),
        *_reporting(recipe, steps),
    ]
    open_picks = (Pick(_not_given(pick.settings, recipe.given), pick.reason) for pick in picks)
    return [pick for pick in open_picks if pick.settings]


def _not_given(settings: dict[str, Any], given: frozenset[str]) -> dict[str, Any]:
    return {
        key: value for key, value in settings.items() if given.isdisjoint((key, *_SETTLED_BY.get(key, ())))
    }


def _precision(recipe: Recipe, machine: MachineFacts, model: ModelFacts) -> Pick:
    if not recipe.given.isdisjoint(("bf16", "fp16")):
        return Pick({}, "")
    if machine.device == "CPU":
        return Pick({"bf16": False}, "most CPUs are faster in fp32")
    if machine.has_bf16:
        return Pick({"bf16": True}, "compute in bf16, with fp32 master weights")
    if model.published_in_bf16:
        return Pick({"bf16": False}, "this GPU has no bf16, and a bf16 model may overflow in fp16")
    return Pick({"fp16": True}, "this GPU has no bf16")


def _length(recipe: Recipe, model: ModelFacts, data: DataFacts) -> tuple[Pick, DataFacts]:
    """Pick the sequence length, and return the data as it will be at that length."""
    length = length_to_read(recipe, model, data.is_text)
    if not data.is_text:
        reason = "the model's context length" if length == model.positions else "longer rows are cut"
        return Pick({"data.max_length": length}, reason), data
    if data.sequences is not None and "data.max_length" not in recipe.given:
        tokens = data.sequences * data.longest
        while tokens // length < _FEWEST_BLOCKS and length // 2 >= _SHORTEST_BLOCK:
            length //= 2
        data = replace(data, sequences=max(1, tokens // length), longest=length)
    return Pick({"data.max_length": length}, "the text is packed into blocks of this length"), data


def _first_that_fits(
    recipe: Recipe, machine: MachineFacts, model: ModelFacts, longest: int, half_precision: bool
) -> _Layout:
    """Return the preferred layout in which one sequence fits, or else the one that needs least memory.

    What is given up first costs only speed: recomputing activations, then sharding. LoRA comes next, and
    cutting the sequences last.
    """

    def choices(*keys: str, given: Any, possible: bool = True) -> tuple[bool, ...]:
        return (False, True) if possible and recipe.given.isdisjoint(keys) else (bool(given),)

    training, checkpointing = recipe.training, ("activation_checkpointing", "gradient_checkpointing")
    wrapper = ("fsdp", "accelerate_config")
    can_shard = machine.processes > 1 and not (recipe.loco and recipe.loco.local_steps)
    lengths = [longest]
    while lengths[-1] > _SHORTEST_CUT and "data.max_length" not in recipe.given:
        lengths.append(2 ** ((lengths[-1] - 1).bit_length() - 1))
    layouts = [
        _Layout(lora, sharded, recomputes, half_precision, length)
        for length in lengths
        for lora in choices("lora", given=recipe.lora, possible=recipe.model.model_config is None)
        for sharded in choices(
            *wrapper, given=training["fsdp"] or training.get("deepspeed"), possible=can_shard
        )
        for recomputes in choices(*checkpointing, given=any(map(training.get, checkpointing)))
    ]
    needs = {layout: _memory(machine, model, layout) for layout in layouts}
    return next(
        (each for each in layouts if needs[each] <= _usable(machine)), min(needs, key=needs.__getitem__)
    )


def _with_largest_micro_batch(
    recipe: Recipe, machine: MachineFacts, model: ModelFacts, layout: _Layout, most: int
) -> _Layout:
    if size := recipe.training.get("per_device_train_batch_size"):
        return replace(layout, micro_batch=min(size, most))
    for size in range(min(most, _LARGEST_MICRO_BATCH), 1, -1):
        larger = replace(layout, micro_batch=size)
        if most % size == 0 and _memory(machine, model, larger) <= _usable(machine):
            return larger
    return layout


def _usable(machine: MachineFacts) -> float:
    return machine.memory * _USABLE_MEMORY[machine.device]


def _memory(machine: MachineFacts, model: ModelFacts, layout: _Layout) -> float:
    """Estimate the bytes that one process needs."""
    bits = 16 if layout.half_precision else 32
    layer = _KEPT_BY_A_LAYER * model.hidden_size * (2 if model.has_experts else 1) * bits / 8
    kept = layer + model.layers * model.hidden_size * 4 if layout.checkpointing else model.layers * layer
    activations = layout.micro_batch * layout.length * (kept + _BYTES_OF_A_LOGIT * model.vocabulary)
    # Under FSDP the shards of a frozen base stay in fp32, where the estimate counts them in `bits`.
    frozen = model.parameters * (32 - bits) / 8 / machine.processes if layout.lora and layout.sharded else 0
    job = Job(
        model.parameters,
        compute_seconds=1,
        sharding="full" if layout.sharded else "ddp",
        trainable=model.parameters * _LORA_FRACTION if layout.lora else None,
        gradient_bits=bits,
        parameter_bits=bits,
        activation_bytes=activations + frozen + _RUNTIME_BYTES,
        layers=model.layers,
    )
    cluster = Cluster(machine.machines, machine.processes // machine.machines, bandwidth=math.inf)
    # Always with LoCo's state, so that a run and its baseline get the same settings.
    return estimate(job, cluster, LoCoConfig()).total


def _layout_picks(recipe: Recipe, machine: MachineFacts, model: ModelFacts, layout: _Layout) -> list[Pick]:
    needed = _memory(machine, model, layout)
    memory = f"about {needed / 1e9:,.0f} GB of each process's {machine.memory / 1e9:,.0f} GB"
    if needed > _usable(machine):
        memory = f"WARNING: even so it may not fit, as it needs {memory}"
    # By default only the attention is adapted. Adapting every expert would take far more memory.
    lora = _LORA | ({"lora.target_modules": None} if model.has_experts else {})
    picks = [
        Pick(lora, "training all weights would not fit in memory")
        if layout.lora
        else Pick({"lora": False}, "all weights are trained")
    ]
    if layout.sharded:
        picks.append(Pick({"accelerate_config": "loco_fsdp"}, "the model is sharded to fit in memory"))
    elif machine.processes > 1:
        picks.append(Pick({"fsdp": False}, "each process holds the whole model, so only gradients are sent"))
        # Left unset, it would follow `activation_checkpointing`, and DDP would fail on a vision tower.
        unused = not model.uses_every_parameter
        reason = "a step may leave some parameters out" if unused else "each step uses every parameter"
        picks.append(Pick({"ddp_find_unused_parameters": unused}, reason))
    if layout.sharded and not recipe.training.get("deepspeed") and "accelerator_config" not in recipe.given:
        key = "accelerator_config.gradient_accumulation_kwargs.sync_each_batch"
        picks.append(Pick({key: True}, "gradients stay sharded while they accumulate"))
    if layout.checkpointing:
        picks.append(Pick({"activation_checkpointing": True}, "activations are recomputed to fit in memory"))
    picks.append(Pick({"per_device_train_batch_size": layout.micro_batch}, memory))
    picks.append(Pick({"per_device_eval_batch_size": layout.micro_batch}, "as in training"))
    return picks


def _global_batch(recipe: Recipe, machine: MachineFacts, data: DataFacts) -> int:
    if recipe.global_batch_size:
        return recipe.global_batch_size
    one_pass = recipe.training.get("per_device_train_batch_size", 1) * machine.processes
    if accumulation := recipe.training.get("gradient_accumulation_steps"):
        return accumulation * (one_pass if "per_device_train_batch_size" in recipe.given else 4 * one_pass)
    wanted = _LARGEST_BATCH if data.sequences is None else data.sequences // _STEPS_IN_AN_EPOCH
    batch = 2 ** (min(max(wanted, _SMALLEST_BATCH), _LARGEST_BATCH).bit_length() - 1)
    return max(1, batch // one_pass) * one_pass


def _epochs(data: DataFacts) -> int:
    table = _EPOCHS["text" if data.is_text else "examples"]
    return next((epochs for most, epochs in table.items() if (data.sequences or math.inf) <= most), 1)


def _learning_rate(recipe: Recipe, model: ModelFacts, layout: _Layout) -> Pick:
    if layout.lora:
        return Pick({"learning_rate": 2e-4}, "usual for LoRA")
    # A curve through the usual rates for fine-tuning: 1e-4 at 135M parameters, 2e-5 at 7B and 8e-6 at 70B.
    rate = 1e-4 * min(1, 135e6 / model.parameters) ** 0.4
    if recipe.model.model_config is not None:
        return Pick({"learning_rate": float(f"{10 * rate:.0e}")}, "for a new model of this size")
    return Pick({"learning_rate": float(f"{rate:.0e}")}, "for fine-tuning a model of this size")


def _reporting(recipe: Recipe, steps: int) -> list[Pick]:
    # `load_best_model_at_end` needs an evaluation at each checkpoint.
    every = recipe.training.get("save_steps") or recipe.training.get("eval_steps")
    evaluates = bool(every or recipe.training.get("load_best_model_at_end")) or steps > _FEWEST_BETWEEN_SAVES
    every = every or min(max(steps // 10, _FEWEST_BETWEEN_SAVES), _MOST_BETWEEN_SAVES)
    strategy = "epoch" if recipe.training.get("save_strategy") == "epoch" else "steps"
    return [
        Pick({"logging_steps": min(max(steps // 10, 1), 10)}, "steps between lines of the log"),
        Pick({"eval_on_start": True}, "measure the held-out loss before training too"),
        Pick({"eval_strategy": strategy, "eval_steps": every} if evaluates else {}, "and on the way"),
        Pick({"save_steps": every, "save_total_limit": 2}, "checkpoints to resume from"),
    ]


def _spelled(value: Any) -> str:
    return str(value).lower() if isinstance(value, bool | None) else str(value)
