"""Measurement of the machine, the model and the data, from which a run without a recipe gets its settings."""

import contextlib
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import psutil
import torch

from loco_hf.runs.data.examples import Example
from loco_hf.runs.data.loading import Stream, open_data, prepare
from loco_hf.runs.data.sources import find_sources
from loco_hf.runs.data.tokens import is_written_as_chat, uses_plain_template
from loco_hf.runs.recipe.automatic import DataFacts, MachineFacts, ModelFacts, length_to_read
from loco_hf.runs.recipe.recipe import Recipe
from loco_hf.runs.training import launcher
from loco_hf.runs.training.model import build_model, context_length, load_config, load_tokenizer

_MOST_MEASURED = 20_000
# A container's limit, under cgroups v2 and v1.
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class Survey(NamedTuple):
    """What was measured. `written_as` tells the user how the rows become the model's text."""

    machine: MachineFacts
    model: ModelFacts
    data: DataFacts
    written_as: str


def survey(recipe: Recipe, processes: int, tell: Callable[[str], None]) -> Survey:
    """Measure the run's machine, model and data. No weights are loaded, and the tokens are left in the cache."""
    tokenizer = load_tokenizer(recipe.model)
    model = _model_facts(recipe, load_config(recipe.model, tokenizer))
    example = next(dataclasses.replace(find_sources(recipe.data)[0], peek=True).examples())
    is_text, written_as = example.kind == "text", _written_as(example, recipe, tokenizer)
    spec = dataclasses.replace(recipe.data, max_length=length_to_read(recipe, model, is_text))
    sources = find_sources(spec)
    if spec.streaming:
        data = DataFacts(True, None, spec.max_length)
    else:
        train = open_data(sources, prepare(sources, tokenizer, tell), tokenizer, seed=0).train
        assert not isinstance(train, Stream)
        data = DataFacts(is_text, len(train), _longest(train, spec.max_length))
    return Survey(_machine_facts(recipe, processes), model, data, written_as)


def _written_as(example: Example, recipe: Recipe, tokenizer: Any) -> str:
    if example.kind == "text":
        return "plain text, with the loss on every token"
    rows, form = "chats" if example.kind == "chat" else "prompts and answers", "as plain text"
    if is_written_as_chat(example, recipe.data, tokenizer):
        plain = uses_plain_template(recipe.data, tokenizer)
        form = "in a plain chat template" if plain else "in the model's chat template"
    return f"{rows} {form}, with the loss on the answers"


def _model_facts(recipe: Recipe, config: Any) -> ModelFacts:
    model, text = build_model(recipe.model, None, config, empty=True), config.get_text_config()
    has_experts = any("expert" in name for name, _ in model.named_parameters())
    return ModelFacts(
        parameters=model.num_parameters(),
        layers=getattr(text, "num_hidden_layers", None) or 1,
        hidden_size=getattr(text, "hidden_size", None) or model.get_input_embeddings().weight.shape[-1],
        vocabulary=text.vocab_size,
        positions=context_length(config),
        has_experts=has_experts,
        published_in_bf16=torch.bfloat16 in (config.dtype, text.dtype),
        uses_every_parameter=not has_experts and _uses_every_parameter(model, text),
    )


def _uses_every_parameter(empty_model: Any, text_config: Any) -> bool:
    """Return whether a pass on the meta device gives each parameter a gradient, which no vision tower gets."""
    if any(getattr(text_config, name, 0) for name in ("layerdrop", "decoder_layerdrop")):
        return False
    tokens, mask = torch.zeros(1, 2, dtype=torch.long, device="meta"), torch.zeros(1, 1, 2, 2, device="meta")
    try:
        empty_model.to("meta").tie_weights()
        empty_model(input_ids=tokens, attention_mask=mask, use_cache=False).logits.sum().backward()
    except Exception:  # The model looks at values, which the meta device does not have.
        return False
    return all(parameter.grad is not None for parameter in empty_model.parameters())


def _longest(sequences: Any, limit: int) -> int:
    """Return the length of the longest sequence, or the `limit` if there are too many to look at."""
    if len(sequences) > _MOST_MEASURED:
        return limit
    return max(len(sequences[index]["input_ids"]) for index in range(len(sequences)))


def _machine_facts(recipe: Recipe, processes: int) -> MachineFacts:
    """Describe the devices by their total memory: what is free changes, and the picks must not."""
    machines = launcher.machine_count(recipe, processes)
    here, gpus = processes // machines, launcher.gpu_count(recipe)
    if gpus == 0 or (gpus == 1 and here > 1):
        return MachineFacts("CPU", processes, machines, _ram() / here, has_bf16=False)
    module = torch.get_device_module()
    if not hasattr(module, "get_device_properties"):  # Apple's GPUs use the RAM.
        return MachineFacts("GPU", processes, machines, _ram() / 2, has_bf16=False)
    devices = [module.get_device_properties(index) for index in range(gpus)]
    # NVIDIA's GPUs before Ampere only emulate bf16.
    has_bf16 = not torch.version.cuda or all(device.major >= 8 for device in devices)
    return MachineFacts("GPU", processes, machines, min(device.total_memory for device in devices), has_bf16)


def _ram() -> int:
    sizes = [psutil.virtual_memory().total]
    for path in _MEMORY_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes)
