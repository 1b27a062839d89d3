"""The keys of a recipe, and their types."""

import ast
import contextlib
import dataclasses
import functools
from dataclasses import dataclass, field
from typing import Any

from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.runs.files import libraries
from loco_hf.runs.recipe.declared import declared_fields
from loco_hf.runs.recipe.settings import kinds_of

BUILTIN_TEXT = "pydoc_data.topics"
BYTE_TOKENIZER = "bytes"


@dataclass(frozen=True)
class ModelSpec:
    """The top-level keys that give the model: a pretrained one by its name, or a new one by its config."""

    model_name_or_path: str | None = None
    model_revision: str | None = None
    model_config: dict | None = None
    tokenizer_name_or_path: str | None = None
    attn_implementation: str | None = None
    trust_remote_code: bool = False

    def __post_init__(self) -> None:
        if (self.model_name_or_path is None) == (self.model_config is None):
            raise LoCoError("A recipe needs one of `model_name_or_path`, to fine-tune, and `model_config`.")
        if self.model_config is not None:
            if not isinstance(self.model_config.get("model_type"), str):
                raise LoCoError("`model_config` needs a `model_type`, such as llama.")
            if self.tokenizer_name_or_path is None:
                raise LoCoError(
                    f"`model_config` needs `tokenizer_name_or_path`, which may be {BYTE_TOKENIZER}."
                )
        if "/" in (self.attn_implementation or "") and not self.trust_remote_code:
            raise LoCoError(
                "This `attn_implementation` runs code from the Hub. Allow it with --trust_remote_code."
            )


@dataclass(frozen=True)
class DataSpec:
    """The `data` section."""

    path: str
    name: str | None = None
    revision: str | None = None
    split: str = "train"
    eval_split: str | None = None
    eval_path: str | None = None
    eval_size: int | None = 256
    max_length: int = 2048
    streaming: bool = False
    messages_column: str | None = None
    prompt_column: str | None = None
    completion_column: str | None = None
    text_column: str | None = None
    prompt_template: str | None = None
    chat_template: str = "auto"
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.max_length < 2:
            raise LoCoError(f"`data.max_length` must be 2 or more; got {self.max_length}.")
        if self.eval_size is not None and self.eval_size < 0:
            raise LoCoError(f"`data.eval_size` must be 0 or more; got {self.eval_size}.")
        if (self.prompt_column is None) != (self.completion_column is None):
            raise LoCoError("Set `data.prompt_column` and `data.completion_column` together.")
        if sum(name is not None for name in (self.messages_column, self.prompt_column, self.text_column)) > 1:
            raise LoCoError(
                "Set only one of `data.messages_column`, `data.prompt_column` and `data.text_column`."
            )
        if self.prompt_template is not None and "{prompt}" not in self.prompt_template:
            raise LoCoError("`data.prompt_template` must contain {prompt}.")
        if self.chat_template not in ("auto", "model", "plain"):
            raise LoCoError(f"`data.chat_template` must be auto, model or plain; got {self.chat_template!r}.")
        try:
            "".encode(self.encoding or "utf-8")
        except (LookupError, ValueError):
            raise LoCoError(f"`data.encoding` must be one such as cp1252; got {self.encoding!r}.") from None


@dataclass(frozen=True)
class LoraSpec:
    """The `lora` section, with peft's names and defaults. `other` has any further keys of its LoraConfig."""

    r: int = 8
    lora_alpha: float = 8
    lora_dropout: float = 0.0
    target_modules: list | None = None
    modules_to_save: list | None = None
    use_rslora: bool = False
    other: dict = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.r < 1 or not 0 <= self.lora_dropout < 1:
            raise LoCoError("`lora.r` must be 1 or more, and `lora.lora_dropout` from 0 to below 1.")

    def to_dict(self) -> dict[str, Any]:
        """Return the section as a recipe spells it, which is also how LoraConfig takes it."""
        settings = dataclasses.asdict(self)
        other = settings.pop("other")
        return settings | other


def dataclass_kinds(cls: Any) -> dict[str, frozenset[str]]:
    """Return the kinds of value that each field of a dataclass takes."""
    return {each.name: kinds_of(each.type) for each in dataclasses.fields(cls)}


FSDP_KINDS = {
    name: kinds_of(annotation)
    for name, annotation in {
        "version": "int",
        "reshard_after_forward": "bool | str",
        "cpu_offload": "bool",
        "auto_wrap_policy": "str",
        "min_num_params": "int",
        "transformer_layer_cls_to_wrap": "list | None",
        "cpu_ram_efficient_loading": "bool",
        "state_dict_type": "str",
        "activation_checkpointing": "bool",
        "forward_prefetch": "bool",
        "backward_prefetch": "str",
        "use_orig_params": "bool",
        "sync_module_states": "bool",
        "limit_all_gathers": "bool",
    }.items()
}

# The keys that `loco train` adds to TrainingArguments, and those that it reads more narrowly.
_OWN_ANNOTATIONS = {
    "paper": "str | None",
    "accelerate_config": "str | None",
    "num_processes": "int | None",
    "num_machines": "int",
    "machine_rank": "int",
    "main_process_ip": "str | None",
    "main_process_port": "int | None",
    "global_batch_size": "int | None",
    "overwrite_output_dir": "bool",
    "resume_from_checkpoint": "bool | str | None",
    "fsdp": "bool",
    "report_to": "list",
    "parallelism_config": "dict | None",
}


SECTIONS: dict[str, Any] = {"data": DataSpec, "lora": LoraSpec, "loco": LoCoConfig}


@functools.cache
def top_level_kinds() -> dict[str, frozenset[str]]:
    """Return the kinds of value that each key outside the sections takes."""
    libraries.require("`loco train`", "transformers", "accelerate")
    annotations = {ast.unparse(line.target): ast.unparse(line.annotation) for line in _training_arguments()}
    kinds = {name: kinds_of(annotation) for name, annotation in (annotations | _OWN_ANNOTATIONS).items()}
    return kinds | dataclass_kinds(ModelSpec)


def training_defaults() -> dict[str, Any]:
    """Return those defaults of TrainingArguments that are plain values."""
    defaults = {}
    for line in _training_arguments():
        given = [word.value for word in getattr(line.value, "keywords", []) if word.arg == "default"]
        with contextlib.suppress(ValueError):
            defaults[ast.unparse(line.target)] = ast.literal_eval(given[0] if given else line.value or "None")
    return defaults


def _training_arguments() -> list[ast.AnnAssign]:
    return declared_fields("transformers", "training_args.py", "TrainingArguments")
