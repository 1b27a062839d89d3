"""The settings of one `loco eval`, and the steps that scoring on tasks and scoring on a file have in common."""

import dataclasses
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.evaluation.results import RESULTS_FOLDER
from loco_hf.runs.export.source import ModelSource, find_model
from loco_hf.runs.export.target import check_target

CPU_BATCH_SIZE = 16

Notify = Callable[[str], None]


@dataclass(frozen=True)
class Evaluation:
    """The settings of one `loco eval`, which docs/reference/evaluation.md explains.

    Args:
        shots: The number of shots for each task or group, where None keeps the task's own. It is empty if the
            rows of `data` are scored without a task.
        skip_code_tasks: Whether tasks that run generated code are left out. Otherwise they are refused.
        data_settings: The options `--data.KEY`, which change how the rows of `data` are read without a task.
    """

    source: ModelSource
    shots: dict[str, int | None]
    output: Path
    skip_code_tasks: bool = False
    allow_code_execution: bool = False
    data: Path | None = None
    data_settings: dict[str, Any] = field(default_factory=dict)
    fewshot_data: Path | None = None
    include_path: list[Path] = field(default_factory=list)
    metadata: dict[str, Any] = field(default_factory=dict)
    limit: int | None = None
    batch_size: int | str | None = None
    device: str | None = None
    dtype: str | None = None
    max_new_tokens: int | None = None
    apply_chat_template: bool = False
    trust_remote_code: bool = False
    base: str | None = None
    revision: str | None = None
    model_args: str = ""
    export: Path | None = None


def check_export(job: Evaluation) -> None:
    """Refuse an `--export` that cannot be done, before the slow imports."""
    if job.export and job.source.loads_as_it_is:
        raise LoCoError(
            f"--export joins a sharded checkpoint, and {job.source.name} loads as it is. "
            "`loco export` merges an adapter or copies a model."
        )
    if job.export:
        check_target(job.source, job.export, overwrite=False)


def results_folder(job: Evaluation) -> Path:
    """Create the folder for the results, and check that it can be written before any scoring is done."""
    folder = job.output / RESULTS_FOLDER
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise LoCoError(f"Cannot write to {folder}: {error.strerror}. Choose another --output.") from None
    return folder


def load_config_and_tokenizer(job: Evaluation) -> tuple[Any, Any]:
    """Load the model's config and tokenizer, which shows early whether the model can be reached."""
    from loco_hf.runs.export.loading import load_config, load_tokenizer

    config = load_config(job.source, job.trust_remote_code)
    tokenizer = load_tokenizer(job.source, job.trust_remote_code)
    if tokenizer is None:
        raise LoCoError(f"{job.source.name} has no tokenizer. Name a model that has it with --base.")
    return config, tokenizer


def pick_device(wanted: str | None) -> str:
    """Return the device to score on. One that is absent is refused, since lm-eval would silently take another."""
    import torch

    if wanted is None:
        return "cuda" if torch.cuda.is_available() else "cpu"
    present = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    present += ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
    if wanted not in present:
        raise LoCoError(f"There is no device `{wanted}` here, only {', '.join(present)}.")
    return wanted


def default_dtype(device: str, stored: Any) -> str:
    """Return the dtype to score in, given the one in which the weights are `stored`.

    Training saves fp32, which on a GPU takes twice the memory of bf16 and several times as long.
    """
    import torch

    if device == "cpu":
        return "float32"  # Most CPUs multiply bf16 many times slower.
    if stored in (torch.float16, torch.bfloat16) or not device.startswith("cuda"):
        return "auto"
    # On an older GPU, fp16 would overflow in many models that were trained in bf16.
    return "bfloat16" if torch.cuda.is_bf16_supported(including_emulation=False) else "auto"


def needs_export(job: Evaluation) -> bool:
    """Return whether the checkpoint is exported before it is scored. An adapter is small, and is joined in memory."""
    return bool(job.export or not (job.source.loads_as_it_is or job.source.adapter))


def export_for_scoring(job: Evaluation, cleanup: ExitStack, notify: Notify) -> Path:
    """Export the checkpoint to the folder of `--export`, or else to one that `cleanup` deletes."""
    from loco_hf.runs.export.writing import export_model

    # Beside the results, since the system's temporary folder is often too small for a model.
    target = job.export or Path(
        cleanup.enter_context(tempfile.TemporaryDirectory(prefix="joined-", dir=results_folder(job)))
    )
    notify(f"Joining the shards of {job.source.name}...")
    export_model(
        job.source,
        target,
        notify if job.export else lambda _: None,
        adapter_only=bool(job.source.adapter),
        trust_remote_code=job.trust_remote_code,
    )
    return target


def exported_source(job: Evaluation, folder: Path) -> ModelSource:
    """Return the parts of the model that `export_for_scoring` wrote to `folder`."""
    return dataclasses.replace(find_model(str(folder)), name=job.source.name, origin=job.source.origin)
