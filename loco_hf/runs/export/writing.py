"""Writing of an exported model, into a folder that appears whole or not at all."""

import contextlib
import os
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file
from transformers import GenerationConfig

from loco_hf.errors import LoCoError
from loco_hf.runs.export import loading
from loco_hf.runs.export.adapter import PEFT_PREFIX, apply_adapter, merge_adapter, read_adapter
from loco_hf.runs.export.origin import run_folders
from loco_hf.runs.export.source import ADAPTER_WEIGHTS, ModelSource
from loco_hf.runs.export.target import STAGING_PREFIX, check_target, model_files
from loco_hf.runs.export.weights import explained

_PROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json", "video_preprocessor_config.json")


def export_model(
    source: ModelSource,
    target: Path,
    notify: Callable[[str], None],
    *,
    adapter_only: bool = False,
    dtype: str | None = None,
    overwrite: bool = False,
    trust_remote_code: bool = False,
) -> None:
    """Save a model with its tokenizer and generation settings in `target`, for plain Transformers to load.

    An adapter is merged into its base model, or with `adapter_only` saved alone for peft. Without `dtype`, the
    weights keep the precision in which they were trained. `notify` is told of any part that was not found.
    """
    check_target(source, target, overwrite)
    if adapter_only and not source.adapter:
        raise LoCoError(f"{source.name} holds a whole model and no adapter. Leave out --adapter-only.")
    config = loading.load_config(source, trust_remote_code)
    tokenizer = loading.load_tokenizer(source, trust_remote_code)
    generation_config = loading.find_generation_config(source)
    precision = getattr(torch, dtype) if dtype else None
    with _staged(target, lambda: check_target(source, target, overwrite)) as folder:
        if adapter_only:
            _write_adapter(source, config, folder, precision, trust_remote_code)
        else:
            model = _whole_model(source, config, precision, trust_remote_code)
            if generation_config:
                # Transformers refuses to save some published settings, so their file is copied below.
                model.generation_config = GenerationConfig()
            elif model.can_generate():
                notify(f"No {loading.GENERATION_CONFIG} was found, so the export has the default settings.")
            with explained(f"write the model to {target}"):
                model.save_pretrained(folder)
            model_class, saved_dtype, checksums = type(model), model.dtype, _checksums(model)
            del model  # The check loads a second copy.
            _check_reloads(model_class, folder, saved_dtype, checksums)
        if generation_config:
            shutil.copyfile(generation_config, folder / loading.GENERATION_CONFIG)
        if tokenizer is None:
            notify(
                f"{source.name} has no tokenizer, so the export has none. --base names a model that has it."
            )
        else:
            tokenizer.save_pretrained(folder)
        for home in reversed(run_folders(source.folder) if source.folder else []):
            for name in _PROCESSOR_FILES:
                if (home / name).is_file():
                    shutil.copyfile(home / name, folder / name)


def _whole_model(source: ModelSource, config: Any, dtype: torch.dtype | None, trust_remote_code: bool) -> Any:
    if source.adapter:
        settings, tensors = read_adapter(source)
        # In 16 bits, the merge would round away much of a small update.
        base = loading.load_adapter_base(
            source, config, settings, tensors, dtype or torch.float32, trust_remote_code
        )
        return merge_adapter(apply_adapter(base, source, settings, tensors))
    if source.weights:
        return loading.assemble_model(source, config, dtype, trust_remote_code)
    return loading.load_pretrained(
        loading.model_classes(config)[0],
        source.base,
        allow_unused=source.folder is None,
        revision=source.revision,
        dtype=dtype or loading.stored_dtype(source.base),
        trust_remote_code=trust_remote_code,
    )


def _write_adapter(
    source: ModelSource, config: Any, folder: Path, dtype: torch.dtype | None, trust_remote_code: bool
) -> None:
    settings, tensors = read_adapter(source)
    base = loading.load_adapter_base(source, config, settings, tensors, "auto", trust_remote_code)
    # Some checkpoints hold the frozen weights too. Those that equal the base's need not be saved.
    frozen = {PEFT_PREFIX + name: weight for name, weight in base.state_dict().items()}
    redundant = {
        name
        for name, tensor in tensors.items()
        if (weight := frozen.get(name.replace(".base_layer.", "."))) is not None
        and not any(module in name for module in getattr(settings, "modules_to_save", None) or ())
        and torch.equal(tensor, weight.to(tensor.dtype))
    }
    settings.save_pretrained(str(folder))
    apply_adapter(base, source, settings, tensors)  # only to check that it fits
    kept = {name: tensors[name] for name in tensors if name not in redundant}
    save_file(
        {
            name: tensor.to(dtype if tensor.is_floating_point() else None, copy=True).contiguous()
            for name, tensor in kept.items()
        },
        folder / ADAPTER_WEIGHTS,
        metadata={"format": "pt"},
    )


def _checksums(model: Any) -> dict[str, int]:
    """Return a checksum of each weight in the model's main dtype, since loading may convert the others."""
    dtype = model.dtype
    return {
        name: zlib.crc32(tensor.to(dtype).contiguous().flatten().view(torch.uint8).numpy().data)
        for name, tensor in model.state_dict().items()
    }


def _check_reloads(model_class: Any, folder: Path, dtype: torch.dtype, checksums: dict[str, int]) -> None:
    """Load the folder as a user will, and compare every weight.

    Transformers renames, splits and ties weights as it saves and loads them, and does not check the round trip.
    """
    reloaded = _checksums(loading.load_pretrained(model_class, str(folder), allow_unused=False, dtype=dtype))
    if changed := [name for name in checksums if reloaded.get(name) != checksums[name]]:
        raise LoCoError(f"Transformers does not load {changed[0]} as it saved it, so nothing was exported.")


@contextlib.contextmanager
def _staged(target: Path, check_again: Callable[[], None]) -> Iterator[Path]:
    """Yield a temporary folder, and move it to `target` if the `with` block succeeds."""
    target = target.resolve()
    # An existing folder may be a mount point or the current directory, so it is filled and not replaced.
    exists = target.is_dir()
    nearest = next(path for path in (target, *target.parents) if path.exists())
    try:
        with tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=nearest) as root:
            folder = Path(root, "model")
            folder.mkdir()
            yield folder
            check_again()
            if not exists:
                target.parent.mkdir(parents=True, exist_ok=True)
                folder.rename(target)
                return
            for path in model_files(target):
                path.unlink()
            # The config comes last, since nothing loads without it.
            for path in sorted(folder.iterdir(), key=lambda path: path.name.endswith("config.json")):
                if (target / path.name).is_dir():
                    shutil.rmtree(target / path.name)
                os.replace(path, target / path.name)
    except OSError as error:
        raise LoCoError(
            f"Cannot write to {target}: {error.strerror or error}. Choose another folder."
        ) from None
