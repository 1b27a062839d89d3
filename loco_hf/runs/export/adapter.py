"""Applying a peft adapter, such as LoRA, to its base model, and merging it into that model."""

import re
import warnings
from typing import Any

import torch

from loco_hf.errors import LoCoError
from loco_hf.runs.export.source import ModelSource
from loco_hf.runs.export.weights import Tensors, check_all_loaded, explained, read_weights

# A training checkpoint has the adapter's name in its keys, and an adapter file does not.
_ADAPTER_NAME = re.compile(r"(\.modules_to_save)?\.default(?=\.|$)")
PEFT_PREFIX = "base_model.model."


def read_adapter(source: ModelSource) -> tuple[Any, Tensors]:
    """Return the adapter's config, and its tensors under the names that peft gives them in a file."""
    from peft import PeftConfig

    assert source.adapter and source.weights
    with explained(f"read the adapter's config in {source.adapter}"):
        config = PeftConfig.from_pretrained(str(source.adapter))
    config.base_model_name_or_path, config.revision, config.inference_mode = (
        source.base,
        source.revision,
        True,
    )
    stored = read_weights(source.weights)
    return config, {_in_file(name): stored[name] for name in stored if ".original_module." not in name}


def apply_adapter(model: Any, source: ModelSource, config: Any, tensors: Tensors) -> Any:
    """Wrap `model` in the adapter that `read_adapter` returned. Raise an error unless all of it loads."""
    import peft

    _resize_embeddings(model, tensors)
    what = f"The adapter in {source.name} does not fit the model {source.base}"
    with explained(f"apply the adapter in {source.name} to {source.base}"), warnings.catch_warnings():
        # Peft warns of merging tied weights, which `merge_adapter` unties, and of the base's other name.
        warnings.filterwarnings("ignore", ".*(tie_word_embeddings|base_model_name_or_path)")
        wrapped = peft.get_peft_model(model, config)
        result: Any = peft.set_peft_model_state_dict(wrapped, dict(tensors))  # An older peft takes keys out.
    # The base's weights are "missing" too. Peft's own test for an adapter's is to leave them out of its file.
    saved = peft.get_peft_model_state_dict(wrapped, save_embedding_layers=False)
    missing = [name for name in map(_in_file, result.missing_keys) if name in saved and name not in tensors]
    check_all_loaded(what, missing=missing, unexpected=result.unexpected_keys)
    return wrapped.eval()


def merge_adapter(wrapped: Any) -> Any:
    """Fold the adapter into the weights, and return a plain Transformers model that computes the same."""
    if wrapped.active_peft_config.is_prompt_learning:
        raise LoCoError("A learned prompt cannot be merged into the weights. Export it with --adapter-only.")
    # An update that is merged into one of two tied layers would change the other too.
    layers = [wrapped.get_input_embeddings(), wrapped.get_output_embeddings()]
    if layers[1] is not None and any(hasattr(layer, "get_base_layer") for layer in layers):
        head = layers[1].get_base_layer() if hasattr(layers[1], "get_base_layer") else layers[1]
        if head.weight is layers[0].weight:
            head.weight = torch.nn.Parameter(head.weight.detach().clone(), requires_grad=False)
    with explained("merge the adapter"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*tie_word_embeddings")
        merged = wrapped.merge_and_unload(safe_merge=True)
    head = merged.get_output_embeddings()
    if head is not None and head.weight is not merged.get_input_embeddings().weight:
        # Peft 0.18 leaves this set, and a loader would then replace the trained head.
        merged.config.tie_word_embeddings = merged.config.get_text_config().tie_word_embeddings = False
    return merged


def _in_file(name: str) -> str:
    return _ADAPTER_NAME.sub("", name)


def _resize_embeddings(model: Any, tensors: Tensors) -> None:
    """Give the model the vocabulary size of the adapter's own embeddings, if it has any.

    The tokenizer's size says nothing, since many models pad their vocabulary.
    """
    layers = (model.get_input_embeddings(), model.get_output_embeddings())
    for name, module in model.named_modules():
        if any(module is layer for layer in layers):
            for suffix in ("weight", "base_layer.weight"):
                stored = tensors.get(f"{PEFT_PREFIX}{name}.{suffix}")
                if stored is not None and len(stored) != len(module.weight):
                    model.resize_token_embeddings(len(stored), mean_resizing=False)
                    return
