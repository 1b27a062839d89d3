"""Loading a checkpoint whose weights are stored under other names or shapes than the model has in memory.

`save_pretrained` writes a model in its published layout. For Mixtral that has a matrix for each expert, where
the model in memory stacks them. `from_pretrained` converts them back, but the Trainer does not, and skips them.
"""

import copy
import functools
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import safe_open
from transformers import PreTrainedModel
from transformers.utils import SAFE_WEIGHTS_INDEX_NAME, SAFE_WEIGHTS_NAME, WEIGHTS_INDEX_NAME, WEIGHTS_NAME

from loco_hf.adapters.private import override
from loco_hf.comm import world

_PEFT_PREFIX = "base_model.model."


@contextmanager
def converting_weights(trainer: Any, folder: Path) -> Iterator[None]:
    """Let the Trainer load an unsharded model from `folder`, and then load what needs converting."""
    model = trainer.accelerator.unwrap_model(trainer.model, keep_torch_compile=False)
    saved = saved_names(folder)
    if not (
        saved
        and isinstance(model, PreTrainedModel)
        # A conversion may keep the name, as a transposition does.
        and (saved - trainer.model.state_dict().keys() or _converts_on_save(model))
    ):
        yield
        return
    with ExitStack() as undo:
        undo.enter_context(model.register_load_state_dict_pre_hook(_drop_other_shapes))
        # It would name the weights that are loaded below as missing.
        override(undo, trainer, "_issue_warnings_after_load", lambda _: None)
        yield
    model.load_state_dict(_converted_weights(model, folder), strict=False)


def fix_adapter_names_under_fsdp1(model: Any, undo: ExitStack) -> None:
    """Let PEFT load an adapter into a model under FSDP1, until `undo` is closed.

    PEFT gets the names wrong in two ways, and then loads nothing. It matches them with the model's state dict,
    which only the first rank is given. And it strips its own prefix, since the parameters begin with FSDP1's.
    """
    if not any(
        name.startswith(f"_fsdp_wrapped_module.{_PEFT_PREFIX}") for name, _ in model.named_parameters()
    ):
        return
    get, load = model.state_dict, model.load_state_dict

    def get_with_all_names(*args: Any, **kwargs: Any) -> dict[str, Any]:
        state_dict = get(*args, **kwargs)
        return dict.fromkeys(world.all_gather_object(list(state_dict))[0]) | state_dict

    def load_with_prefix(state_dict: dict[str, Any], *args: Any, **kwargs: Any) -> Any:
        if not any(name.startswith(_PEFT_PREFIX) for name in state_dict):
            state_dict = {_PEFT_PREFIX + name: value for name, value in state_dict.items()}
        return load(state_dict, *args, **kwargs)

    override(undo, model, "state_dict", get_with_all_names)
    override(undo, model, "load_state_dict", load_with_prefix)


def saved_names(folder: Path) -> set[str]:
    """Return the names of the weights that `save_pretrained` wrote into `folder`, if it wrote any."""
    if (folder / SAFE_WEIGHTS_NAME).is_file():
        with safe_open(folder / SAFE_WEIGHTS_NAME, framework="pt") as file:
            return set(file.keys())
    if (folder / WEIGHTS_NAME).is_file():
        return set(torch.load(folder / WEIGHTS_NAME, map_location="meta", weights_only=True))
    for index in (folder / SAFE_WEIGHTS_INDEX_NAME, folder / WEIGHTS_INDEX_NAME):
        if index.is_file():
            return set(json.loads(index.read_text(encoding="utf-8"))["weight_map"])
    return set()


def _converts_on_save(model: Any) -> bool:
    if (used := getattr(model, "_weight_conversions", None)) is not None:
        return bool(used)
    try:
        from transformers.conversion_mapping import get_model_conversion_mapping
    except ImportError:
        return False  # Transformers 4 only renames, which the names show.
    return bool(get_model_conversion_mapping(model, add_legacy=False))


def _drop_other_shapes(model: Any, state_dict: dict[str, Any], *_: Any) -> None:
    for name, value in model.state_dict().items():
        if torch.is_tensor(state_dict.get(name)) and state_dict[name].shape != value.shape:
            del state_dict[name]


def _converted_weights(model: Any, folder: Path) -> dict[str, Any]:
    """Return the weights in `folder` as `from_pretrained` reads them, on the CPU."""
    floats = (
        each for each in model.state_dict().values() if torch.is_tensor(each) and each.is_floating_point()
    )
    widest = functools.reduce(torch.promote_types, (each.dtype for each in floats))
    # Building a model may draw random numbers.
    with torch.random.fork_rng(devices=[]):
        loaded, report = type(model).from_pretrained(
            folder, config=copy.deepcopy(model.config), dtype=widest, output_loading_info=True
        )
    # It has made up those that the folder lacks, and does not report those that are never saved.
    absent = {*report["missing_keys"], *(model._keys_to_ignore_on_save or ())}
    return {name: value for name, value in loaded.state_dict().items() if name not in absent}
