"""Loading of a model's config, tokenizer and weights, with an error wherever a weight would be left out."""

import copy
import json
from collections.abc import Collection
from pathlib import Path
from typing import Any

import torch
import transformers
from safetensors import safe_open
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from loco_hf.errors import LoCoError
from loco_hf.runs.export.adapter import PEFT_PREFIX
from loco_hf.runs.export.origin import run_folders
from loco_hf.runs.export.source import ModelSource, no_adapter_config
from loco_hf.runs.export.weights import Tensors, check_all_loaded, explained, read_weights
from loco_hf.runs.files.hub import check_reachable
from loco_hf.runs.files.text import read_text

GENERATION_CONFIG = "generation_config.json"
_AUTO_CLASSES = {  # by peft's `task_type`
    "CAUSAL_LM": "AutoModelForCausalLM",
    "SEQ_2_SEQ_LM": "AutoModelForSeq2SeqLM",
    "SEQ_CLS": "AutoModelForSequenceClassification",
    "TOKEN_CLS": "AutoModelForTokenClassification",
    "QUESTION_ANS": "AutoModelForQuestionAnswering",
    "FEATURE_EXTRACTION": "AutoModel",
}
_CLASSIFIER_WEIGHTS = ("score.weight", "classifier.weight", "classifier.out_proj.weight")


def load_config(source: ModelSource, trust_remote_code: bool) -> Any:
    """Load the config, and fail in one line for a model that is missing, gated or out of reach."""
    check_reachable(source.base, source.revision, "config.json", "--base" if source.folder else "the command")
    with explained(f"load the config of {source.base}"):
        return AutoConfig.from_pretrained(
            source.base, revision=source.revision, trust_remote_code=trust_remote_code
        )


def load_tokenizer(source: ModelSource, trust_remote_code: bool) -> Any | None:
    """Load the tokenizer with its chat template, or return None if the model comes without one."""
    if source.tokenizer is None or _is_folder_without_tokenizer(source.tokenizer):
        return None
    with explained(f"load the tokenizer of {source.tokenizer}"):
        return AutoTokenizer.from_pretrained(
            source.tokenizer, revision=source.tokenizer_revision, trust_remote_code=trust_remote_code
        )


def _is_folder_without_tokenizer(name: str) -> bool:
    # From such a folder, Transformers would build a tokenizer that knows only its special tokens.
    return Path(name).is_dir() and not any(
        path.name.startswith(("tokenizer", "vocab")) for path in Path(name).iterdir()
    )


def load_pretrained(
    model_class: Any, name: str, *, allow_unused: bool = True, supplied: Collection[str] = (), **options: Any
) -> Any:
    """Call `from_pretrained`, and raise an error if it left a weight random.

    Published models often hold weights that their class does not use, so those are an error only without
    `allow_unused`. The weights named in `supplied` may be missing, since the caller will fill them.
    """
    with explained(f"load {name}"):
        model, report = model_class.from_pretrained(
            name, **{"output_loading_info": True, "ignore_mismatched_sizes": True, **options}
        )
    check_all_loaded(
        f"The weights in {name} do not fit its config.json",
        missing=[name for name in report["missing_keys"] if name not in supplied],
        unexpected=() if allow_unused else report["unexpected_keys"],
        misshapen=[entry[0] for entry in report["mismatched_keys"] if entry[0] not in supplied],
        fix="If it is a run's folder, try one of its checkpoints.",
    )
    prepare_for_inference(model)
    return model


def load_adapter_base(
    source: ModelSource, config: Any, settings: Any, tensors: Tensors, dtype: Any, trust_remote_code: bool
) -> Any:
    """Load the model that an adapter was trained on, with the head for the adapter's task."""
    auto_class = _AUTO_CLASSES.get(settings.task_type)
    # A new classifier is not in the base model. It is saved with the adapter, and its size gives the labels.
    supplied = {name.removeprefix(PEFT_PREFIX): tensor for name, tensor in tensors.items()}
    heads = [supplied[name] for name in _CLASSIFIER_WEIGHTS if name in supplied]
    labels: dict[str, Any] = {"num_labels": len(heads[0])} if heads else {}
    return load_pretrained(
        getattr(transformers, auto_class) if auto_class else model_classes(config)[0],
        source.base,
        supplied=supplied,
        revision=source.revision,
        dtype=dtype,
        trust_remote_code=trust_remote_code,
        **labels,
    )


def prepare_for_inference(model: Any) -> None:
    """Switch off the router's load-balancing loss of a mixture of experts.

    Only training needs it. It makes `generate()` fail, and would be added to a reported loss.
    """
    for module in model.modules():
        if getattr(getattr(module, "config", None), "output_router_logits", False):
            module.config.output_router_logits = False


def model_classes(config: Any) -> list[Any]:
    """Return the classes that a checkpoint with this config may be of, the likeliest first."""
    declared = [getattr(transformers, name.removeprefix("FSDP"), None) for name in config.architectures or []]
    has_own_code = "AutoModelForCausalLM" in (getattr(config, "auto_map", None) or {})
    declared = [cls for cls in declared if getattr(cls, "config_class", None) is type(config)]
    is_causal = has_own_code or type(config) in transformers.MODEL_FOR_CAUSAL_LM_MAPPING
    return [*declared, AutoModelForCausalLM] if is_causal or not declared else declared


def stored_dtype(folder: str) -> Any:
    """Return the dtype that keeps the weights in a model's folder exact.

    The config may say bfloat16 where mixed-precision training saved float32.
    """
    for path in sorted(Path(folder).glob("model*.safetensors")):
        with explained(f"read {path}"), safe_open(path, "pt") as file:
            tensors = map(file.get_slice, file.keys())
            if any(tensor.get_dtype() == "F32" and len(tensor.get_shape()) > 1 for tensor in tensors):
                return torch.float32
    return "auto"


def assemble_model(
    source: ModelSource, config: Any, dtype: torch.dtype | None, trust_remote_code: bool
) -> Any:
    """Build a model from a training checkpoint, whose weights have the names that they had in memory.

    The model is fit only for saving, since the buffers that are never saved stay empty.
    """
    assert source.weights
    tensors = read_weights(source.weights)
    if any(name.startswith(PEFT_PREFIX) for name in tensors):
        raise no_adapter_config(source.name)
    with explained(f"build the model {source.base}"):
        candidates = [_empty_model(cls, config, trust_remote_code) for cls in model_classes(config)]
    model = min(candidates, key=lambda each: len(tensors.keys() ^ each.state_dict().keys()))
    expected = model.state_dict(keep_vars=True)
    _share_tied_weights(model, expected, tensors)
    check_all_loaded(
        f"{source.weights} does not fit the model {source.base}",
        missing=expected.keys() - tensors.keys(),
        unexpected=tensors.keys() - expected.keys(),
        misshapen=[
            name for name in tensors if name in expected and tensors[name].shape != expected[name].shape
        ],
    )
    matrices = {tensor.dtype for tensor in tensors.values() if tensor.ndim > 1 and tensor.is_floating_point()}
    if dtype or len(matrices) > 1:
        weights = {
            id(tensors[name]): tensors[name] for name, _ in model.named_parameters(remove_duplicate=False)
        }
        converted = {key: tensor.to(dtype or torch.float32) for key, tensor in weights.items()}
        tensors = {name: converted.get(id(tensor), tensor) for name, tensor in tensors.items()}
    model.load_state_dict(tensors, assign=True)
    prepare_for_inference(model)
    return model


def _empty_model(model_class: Any, config: Any, trust_remote_code: bool) -> Any:
    config = copy.deepcopy(config)
    with torch.device("meta"):
        if model_class is AutoModelForCausalLM:
            return model_class.from_config(config, trust_remote_code=trust_remote_code)
        return model_class(config)


def _share_tied_weights(model: Any, expected: Tensors, tensors: Tensors) -> None:
    """Put one tensor under all the names of a tied weight, which a checkpoint may store under any of them.

    If training let the copies drift apart, both are kept, and the model is marked as not tied.
    """
    stored = {id(expected[name]): tensor for name, tensor in tensors.items() if name in expected}
    for name, weight in expected.items():
        if (shared := stored.get(id(weight))) is None or tensors.get(name) is shared:
            continue
        if name not in tensors or torch.equal(tensors[name], shared):
            tensors[name] = shared
        else:
            model.config.tie_word_embeddings = model.config.get_text_config().tie_word_embeddings = False


def find_generation_config(source: ModelSource) -> Path | None:
    """Return the model's generation_config.json, from its folder, its run's, or the model that it began as."""
    places = [(str(home), None) for home in run_folders(source.folder)] if source.folder else []
    candidates: list[tuple[str, str | None]] = [*places, (source.base, source.revision)]
    if source.origin and (model := source.origin.model):
        candidates.append((model, source.origin.revision_of(model)))
    for name, revision in candidates:
        try:
            check_reachable(name, revision, GENERATION_CONFIG, "--base")
            path = Path(str(transformers.utils.cached_file(name, GENERATION_CONFIG, revision=revision)))
        except (LoCoError, OSError):
            continue
        if path.is_file():
            with explained(f"read {path}"):
                json.loads(read_text(path))
            return path
    return None
