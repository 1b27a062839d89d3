"""Loading of a recipe's tokenizer, config and model."""

import contextlib
import copy
import dataclasses
import inspect
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tokenizers
import torch
from accelerate import init_empty_weights
from transformers import (
    CONFIG_MAPPING,
    MODEL_FOR_CAUSAL_LM_MAPPING,
    AutoConfig,
    AutoModelForCausalLM,
    AutoTokenizer,
    PreTrainedTokenizerFast,
)

from loco_hf.errors import LoCoError
from loco_hf.runs.files.hub import check_reachable
from loco_hf.runs.recipe.schema import BYTE_TOKENIZER, LoraSpec, ModelSpec
from loco_hf.runs.recipe.settings import unknown_key
from loco_hf.runs.training.lora import add_adapter

_OLDER_ROPE_KEYS = ("rope_theta", "rope_scaling", "partial_rotary_factor")
# As in `config.head_dim`, `getattr(config, "head_dim", None)` and `kwargs.pop("head_dim", None)`.
_READS_A_KEY = re.compile(r"""(?:config\.|attr\([\w.]*config, "|kwargs\.pop\(")(\w+)""")


def load_tokenizer(spec: ModelSpec) -> Any:
    """Load the recipe's tokenizer, which must be a fast one with an end token."""
    if spec.tokenizer_name_or_path == BYTE_TOKENIZER:
        return byte_tokenizer()
    name, revision, option = spec.tokenizer_name_or_path, None, "--tokenizer_name_or_path"
    if name is None:
        name, revision, option = str(spec.model_name_or_path), spec.model_revision, "--model"
    check_reachable(name, revision, "tokenizer_config.json", option)
    with _explained(f"the tokenizer of {name}"):
        tokenizer = AutoTokenizer.from_pretrained(
            name, revision=revision, trust_remote_code=spec.trust_remote_code
        )
    # Given a folder without tokenizer files, Transformers may build one that knows only its special tokens.
    if (
        not tokenizer.is_fast
        or tokenizer.eos_token is None
        or len(tokenizer) <= len(tokenizer.all_special_ids) + 1
    ):
        raise LoCoError(
            f"{name} has no fast tokenizer with an end token. Name one with --tokenizer_name_or_path."
        )
    return tokenizer


def byte_tokenizer() -> Any:
    """Build a tokenizer with one token for each byte, which needs neither a download nor training."""
    symbols = [*sorted(tokenizers.pre_tokenizers.ByteLevel.alphabet()), "</s>"]
    backend = tokenizers.Tokenizer(tokenizers.models.BPE({symbol: i for i, symbol in enumerate(symbols)}, []))
    backend.pre_tokenizer = tokenizers.pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=False)
    backend.decoder = tokenizers.decoders.ByteLevel()
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>")


def load_config(spec: ModelSpec, tokenizer: Any, max_length: int = 0) -> Any:
    """Load the model's config, and check it against the tokenizer and the length of the sequences."""
    config = (
        _pretrained_config(spec) if spec.model_config is None else _new_config(spec.model_config, tokenizer)
    )
    if type(config) not in MODEL_FOR_CAUSAL_LM_MAPPING and not spec.trust_remote_code:
        raise LoCoError(f"`{config.model_type}` is not a causal language model, which is what recipes train.")
    text = config.get_text_config()
    # An added token may lie beyond the embeddings, as Gemma 3's image token does, as long as no row uses it.
    if max(tokenizer.vocab_size, tokenizer.eos_token_id + 1) > text.vocab_size:
        raise LoCoError(
            f"The tokenizer has {len(tokenizer):,} tokens, but the model only {text.vocab_size:,}."
        )
    positions = context_length(config) or max_length
    if max_length > positions:
        raise LoCoError(f"The model has {positions} positions. Use --data.max_length {positions} or less.")
    return config


def context_length(config: Any) -> int | None:
    """Return how many tokens the model can attend to, or None if its config sets no limit."""
    lengths = (
        getattr(config.get_text_config(), key, None) for key in ("max_position_embeddings", "max_seq_len")
    )
    return next((length for length in lengths if length and length > 0), None)


def _pretrained_config(spec: ModelSpec) -> Any:
    name = str(spec.model_name_or_path)
    check_reachable(name, spec.model_revision, "config.json", "--model")
    if os.path.isdir(name) and not any(
        map(any, map(Path(name).glob, ("model*.safetensors", "pytorch_model*.bin")))
    ):
        raise LoCoError(f"{name} holds no model weights. Give --model the folder of a whole, saved model.")
    with _explained(f"the config of {name}"):
        return AutoConfig.from_pretrained(
            name, revision=spec.model_revision, trust_remote_code=spec.trust_remote_code
        )


def _new_config(settings: dict[str, Any], tokenizer: Any) -> Any:
    settings = dict(settings)
    model_type = settings.pop("model_type")
    if model_type not in CONFIG_MAPPING:
        raise LoCoError(f"`model_config.model_type` must be one that Transformers knows; got {model_type!r}.")
    cls = CONFIG_MAPPING[model_type]
    known = _config_keys(cls)
    for key in settings:
        # A config keeps any key it is given, so a misspelt one would silently leave the default.
        if key not in known:
            raise unknown_key(key, known, "model_config.")
    tokens = {f"{name}_token_id": getattr(tokenizer, f"{name}_token_id") for name in ("bos", "eos", "pad")}
    with _explained("`model_config`"):
        return cls(**{"vocab_size": len(tokenizer), **tokens, **settings})


def _config_keys(cls: Any) -> list[str]:
    """List the keys that have an effect in a config class: those it declares, and those its model's code reads."""
    keys = {field.name for field in dataclasses.fields(cls)} | {*cls.attribute_map, "tie_word_embeddings"}
    if "rope_parameters" in keys:
        keys.update(_OLDER_ROPE_KEYS)
    for path in Path(inspect.getfile(cls)).parent.glob("*.py"):
        if path.name.startswith(("configuration_", "modeling_")):
            keys.update(_READS_A_KEY.findall(path.read_text(encoding="utf-8")))
    return sorted(key for key in keys if not key.startswith("_") and not callable(getattr(cls, key, None)))


def build_model(
    spec: ModelSpec, lora: LoraSpec | None, config: Any, dtype: torch.dtype = torch.float32, *, empty: bool
) -> Any:
    """Load or initialize the model, and add the LoRA adapter if there is one.

    An `empty` model has no weights and takes no memory. It is for checks, and for a rank that is sent its
    shards.
    """
    options = {"dtype": dtype, "trust_remote_code": spec.trust_remote_code}
    if spec.attn_implementation:
        options["attn_implementation"] = spec.attn_implementation
    config = copy.deepcopy(config)
    with _explained(spec.model_name_or_path or "`model_config`"):
        if empty or spec.model_name_or_path is None:
            with init_empty_weights(include_buffers=False) if empty else contextlib.nullcontext():
                model = AutoModelForCausalLM.from_config(config, **options)
            model.tie_weights()
        else:
            model = _load_every_weight(spec, config, options)
    if lora is None:
        return model
    with _explained("`lora`"):
        return add_adapter(model, lora, spec.model_revision, empty)


def _load_every_weight(spec: ModelSpec, config: Any, options: dict[str, Any]) -> Any:
    """Load a pretrained model, and refuse one that Transformers would complete with random weights."""
    loaded: Any = AutoModelForCausalLM.from_pretrained(
        str(spec.model_name_or_path),
        revision=spec.model_revision,
        config=config,
        output_loading_info=True,
        **options,
    )
    model, report = loaded
    if missing := sorted(report["missing_keys"]):
        raise ValueError(
            f"its files lack {len(missing):,} of the weights of a {type(model).__name__}, such as {missing[0]}. "
            "To train those from random values, load it with `from_pretrained` and save it again."
        )
    return model


@contextlib.contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Loaders and config validators raise types of their own.
        if "trust_remote_code" in str(error):
            raise LoCoError(
                f"Loading {what} runs its authors' code. Allow it with --trust_remote_code."
            ) from None
        raise LoCoError(f"Cannot load {what}: {' '.join(str(error).split())[:400]}") from error
