"""Join an FSDP sharded checkpoint into a folder that `from_pretrained` loads."""

import pickle
import re
import warnings
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp
from transformers import AutoConfig, AutoModelForCausalLM, GenerationConfig

from loco_hf.errors import LoCoError
from loco_hf.runs.training.saving import keep_generation_settings

_INDEX_TYPES = {
    "torch.distributed.checkpoint.metadata": {
        "BytesStorageMetadata",
        "ChunkStorageMetadata",
        "Metadata",
        "MetadataIndex",
        "StorageMeta",
        "TensorProperties",
        "TensorStorageMetadata",
        "_MEM_FORMAT_ENCODING",
    },
    "torch.distributed.checkpoint.filesystem": {"_StorageInfo"},
    "torch.serialization": {"_get_layout"},
    "torch": {"Size", *(name for name, value in vars(torch).items() if isinstance(value, torch.dtype))},
    "pathlib": {"PosixPath"},
    "pathlib._local": {"PosixPath"},
}
_WRAPPERS = re.compile(r"(?:_orig_mod|_checkpoint_wrapped_module|_fsdp_wrapped_module)\.")


class _IndexUnpickler(pickle.Unpickler):
    """A checkpoint's index is a pickle. This builds the plain records of a true one, and nothing else."""

    def find_class(self, module: str, name: str) -> Any:
        if name not in _INDEX_TYPES.get(module, ()):
            raise pickle.UnpicklingError(f"it asks for {module}.{name}, which is no part of an index")
        return super().find_class(module, name)


class _IndexedReader(dcp.FileSystemReader):
    """Torch's reader, given its index so that it unpickles none."""

    def __init__(self, folder: Path, index: dcp.Metadata) -> None:
        super().__init__(folder)
        self.index = index

    def read_metadata(self, *args: Any, **kwargs: Any) -> dcp.Metadata:
        return self.index


def read_shards(folder: Path) -> dict[str, torch.Tensor]:
    """The whole tensors of a sharded checkpoint, by parameter name."""
    try:
        with open(folder / ".metadata", "rb") as file:
            index = _IndexUnpickler(file).load()
        # Torch would unpickle an entry that is not a tensor, so none is asked for.
        tensors = {
            name: torch.empty(entry.size, dtype=entry.properties.dtype)
            for name, entry in index.state_dict_metadata.items()
            if isinstance(entry, dcp.TensorStorageMetadata)
        }
        files = {location.relative_path for location in index.storage_data.values()}
    except Exception as error:  # a damaged pickle can raise anything
        raise LoCoError(f"{folder / '.metadata'} is not a checkpoint index we can load: {error}.") from None
    if missing := sorted(name for name in files if not (folder / name).is_file()):
        raise LoCoError(f"{folder} lacks {', '.join(missing)}. Copy every node's shards into that folder.")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "torch.distributed is (disabled|unavailable)")
            dcp.load(tensors, storage_reader=_IndexedReader(folder, index), no_dist=True)
    except dcp.CheckpointException as error:
        cause = str(next(iter(error.failures.values()))[0]).partition("\n")[0]
        raise LoCoError(f"A shard in {folder} is cut short or damaged: {cause}") from None
    return {_WRAPPERS.sub("", name).removeprefix("model."): tensor for name, tensor in tensors.items()}


def join_model(shards: Path, base: str, target: Path, *, trust_remote_code: bool = False) -> None:
    """Save the checkpoint's weights in `target`, with the config found in `base`."""
    tensors = read_shards(shards)
    model = _skeleton(base, trust_remote_code)
    expected = model.state_dict(keep_vars=True)
    # Tied weights may be stored under either name alone.
    by_parameter = {id(expected[name]): tensor for name, tensor in tensors.items() if name in expected}
    tensors |= {name: by_parameter[id(p)] for name, p in expected.items() if id(p) in by_parameter}
    _check_fit(tensors, expected, shards, base)
    model.load_state_dict(tensors, assign=True)
    if Path(base, "generation_config.json").is_file():
        model.generation_config = GenerationConfig.from_pretrained(base)
    keep_generation_settings(model)
    model.save_pretrained(target)


def join_adapter(
    shards: Path, adapter_config: Path, base: str, target: Path, *, trust_remote_code: bool = False
) -> None:
    """Save the checkpoint's adapter in `target`, with the settings in the folder `adapter_config`."""
    from peft import PeftConfig, get_peft_model, get_peft_model_state_dict
    from safetensors.torch import save_file

    config = PeftConfig.from_pretrained(str(adapter_config))
    with torch.device("meta"):
        model = get_peft_model(_skeleton(base, trust_remote_code), config)
    expected = get_peft_model_state_dict(model, save_embedding_layers=False)
    tensors = {name.replace(".default.", "."): tensor for name, tensor in read_shards(shards).items()}
    tensors = {name: tensor for name, tensor in tensors.items() if name in expected or "lora_" in name}
    _check_fit(tensors, expected, shards, base)
    config.base_model_name_or_path = base
    config.save_pretrained(str(target))
    save_file(tensors, target / "adapter_model.safetensors")


def _skeleton(base: str, trust_remote_code: bool) -> Any:
    config = AutoConfig.from_pretrained(base, trust_remote_code=trust_remote_code)
    with torch.device("meta"):
        return AutoModelForCausalLM.from_config(config, trust_remote_code=trust_remote_code)


def _check_fit(tensors: dict[str, Any], expected: dict[str, Any], shards: Path, base: str) -> None:
    """Transformers would fill a missing weight with random values, and the scores would be silently wrong."""
    for name in sorted(tensors.keys() | expected.keys()):
        found, wanted = (
            tuple(side[name].shape) if name in side else "absent" for side in (tensors, expected)
        )
        if found != wanted:
            raise LoCoError(
                f"{shards} does not fit the model {base}: {name} is {found} in the checkpoint and {wanted} "
                "in the model. Name the model that was trained with --base."
            )
