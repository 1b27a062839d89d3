"""Reading of an FSDP sharded checkpoint, in the format of `torch.distributed.checkpoint`."""

import pickle
import warnings
from pathlib import Path
from typing import Any

import torch
import torch.distributed.checkpoint as dcp

from loco_hf.errors import LoCoError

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


class _IndexUnpickler(pickle.Unpickler):
    """An unpickler that builds the plain records of a checkpoint's index, and refuses everything else."""

    def find_class(self, module: str, name: str) -> Any:
        if name not in _INDEX_TYPES.get(module, ()):
            raise pickle.UnpicklingError(f"it asks for {module}.{name}, which is no part of an index")
        return super().find_class(module, name)


class _IndexedReader(dcp.FileSystemReader):
    """Torch's checkpoint reader, given an index that is already loaded so that it unpickles nothing."""

    def __init__(self, folder: Path, index: dcp.Metadata) -> None:
        super().__init__(folder)
        self.index = index

    def read_metadata(self, *args: Any, **kwargs: Any) -> dcp.Metadata:
        return self.index


def read_fsdp_shards(folder: Path) -> dict[str, torch.Tensor]:
    """Join the shards in `folder`, and return the whole tensors by name."""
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
    # Accelerate saves the state dict under the key "model".
    return {name.removeprefix("model."): tensor for name, tensor in tensors.items()}
