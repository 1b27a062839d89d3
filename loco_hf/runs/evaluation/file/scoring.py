"""The steps of scoring a file: read its rows, run the trained model and the original one, and save the scores."""

import dataclasses
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from loco_hf.errors import LoCoError
from loco_hf.runs.evaluation.job import (
    CPU_BATCH_SIZE,
    Evaluation,
    Notify,
    check_export,
    default_dtype,
    export_for_scoring,
    exported_source,
    load_config_and_tokenizer,
    needs_export,
    pick_device,
    results_folder,
)
from loco_hf.runs.export.source import ModelSource
from loco_hf.runs.files import libraries
from loco_hf.runs.training.pauses import hide_library_bars, pause

if TYPE_CHECKING:
    from loco_hf.runs.evaluation.file.rows import Row
    from loco_hf.runs.evaluation.file.storage import Measured

# The one setting of --model-args that means something without lm-eval.
_ACROSS_GPUS = "parallelize=true"


def score_file(job: Evaluation, notify: Notify) -> tuple[dict[str, Any], Path]:
    """Score the model on the rows of `job.data`, and return the results and the file that they are saved in."""
    _check_options(job)
    check_export(job)
    libraries.require("`loco eval`", "transformers", "accelerate", *(["peft"] if job.source.adapter else []))
    from loco_hf.runs.evaluation.file.rows import find_rows, read_rows, training_spec

    assert job.data
    data = find_rows(job.data, training_spec(job.source.origin), job.data_settings)
    with pause("Loading the tokenizer and the data", notify):
        from loco_hf.runs.evaluation.file import storage
        from loco_hf.runs.evaluation.file.overlap import find_overlap

        hide_library_bars()
        config, tokenizer = load_config_and_tokenizer(job)
        if not (tokenizer.is_fast and tokenizer.eos_token):
            raise LoCoError(f"{job.source.tokenizer} has no fast tokenizer with an end token. Use --tasks.")
        device, folder = pick_device(job.device), results_folder(job)
        positions = getattr(config.get_text_config(), "max_position_embeddings", None)
        if positions and positions < data.spec.max_length:
            data = dataclasses.replace(data, spec=dataclasses.replace(data.spec, max_length=positions))
        rows, notes = read_rows(data, tokenizer, job.limit)
        overlap = find_overlap(job.source.origin, data, rows, tokenizer)
    notify(f"Data: {len(rows):,} {'row' if len(rows) == 1 else 'rows'} from {data.name}.")
    for note in notes:
        notify(f"  {note}")

    dtype = job.dtype or default_dtype(device, config.dtype)
    with ExitStack() as cleanup:
        trained = (
            exported_source(job, export_for_scoring(job, cleanup, notify))
            if needs_export(job)
            else job.source
        )
        notify(f"Scoring {job.source.name}...")
        after = _measure(job, trained, rows, tokenizer, device, dtype)
    after = dataclasses.replace(after, model=str(job.source.folder or job.source.name))
    before = None
    if original := _original_model(job):
        notify(f"Scoring {original.name}, the model before training...")
        try:
            before = _measure(job, original, rows, tokenizer, device, dtype)
        except LoCoError as error:
            notes.append(f"There is no score before training. {error}")
            notify(notes[-1])
    elif job.source.origin:
        notify("The run began from random weights, so there is no score before training.")
    else:
        notify("To score the model before training too, name it with --base.")
    outcome = storage.Outcome(_task_name(job.data, data), rows, overlap, after, before, notes)
    results = storage.as_results(job, outcome)
    return results, storage.save(results, outcome, tokenizer, folder)


def _check_options(job: Evaluation) -> None:
    """Refuse options that would do nothing here."""
    for_tasks = {
        "--fewshot-data": job.fewshot_data,
        "--include-path": job.include_path,
        "--metadata": job.metadata,
        "--allow-code-execution": job.allow_code_execution,
        "--apply-chat-template": job.apply_chat_template,
        "--model-args": job.model_args.lower() not in ("", _ACROSS_GPUS),
    }
    for option, given in for_tasks.items():
        if given:
            raise LoCoError(
                f"{option} is for --tasks and --suite. Leave it out: a file's rows are written as in training, "
                "with the chat template if training used it."
            )
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "LOCAL_RANK" in os.environ:
        raise LoCoError("A file is scored by one process. Start `loco eval` without a launcher.")


def _original_model(job: Evaluation) -> ModelSource | None:
    """Return the model that training began with, if it is known."""
    source, origin = job.source, job.source.origin
    if source.adapter:
        return ModelSource(source.base, None, source.base, source.revision)
    name = job.base or (origin.model if origin else None)
    if not name:
        return None
    revision = (job.revision if source.folder else None) or (origin.revision_of(name) if origin else None)
    return ModelSource(name, None, name, revision)


def _measure(
    job: Evaluation, source: ModelSource, rows: list["Row"], tokenizer: Any, device: str, dtype: str
) -> "Measured":
    """Load one model and run it on the rows. The model is freed on return."""
    from tqdm import tqdm

    from loco_hf.runs.evaluation.file.measure import summed_losses, write_answers
    from loco_hf.runs.evaluation.file.storage import Measured

    model = _load(job, source, device, dtype)
    if max(max(row.input_ids) for row in rows) >= len(model.get_input_embeddings().weight):
        raise LoCoError(f"{source.name} lacks some of the tokens of {job.source.tokenizer}.")
    batch_size = job.batch_size if isinstance(job.batch_size, int) else CPU_BATCH_SIZE
    total = len(rows) + sum(len(row.answers) for row in rows)
    form = "{percentage:3.0f}% {bar} {remaining} left"
    with tqdm(total=total, bar_format=form, leave=False, disable=not sys.stderr.isatty()) as bar:
        losses = summed_losses(model, rows, batch_size, bar.update)
        answers = write_answers(model, tokenizer, rows, batch_size, job.max_new_tokens, bar.update)
    return Measured(source.name, losses, answers)


def _load(job: Evaluation, source: ModelSource, device: str, dtype: str) -> Any:
    from transformers import AutoModelForCausalLM

    from loco_hf.runs.export.adapter import apply_adapter, read_adapter
    from loco_hf.runs.export.loading import load_config, load_pretrained

    load_config(source, job.trust_remote_code)  # It names the cause if the model is out of reach.
    model = load_pretrained(
        AutoModelForCausalLM,
        source.base,
        revision=source.revision,
        dtype=dtype,
        device_map="auto" if job.model_args.lower() == _ACROSS_GPUS else None if device == "cpu" else device,
        trust_remote_code=job.trust_remote_code,
    )
    return apply_adapter(model, source, *read_adapter(source)) if source.adapter else model


def _task_name(path: Path, data: Any) -> str:
    """Name the rows for the tables, in a way that does not depend on how their path was typed."""
    if len(data.files) != 1:
        return f"{path.name}: {data.name}" if data.files else data.name
    file = data.files[0].resolve()
    return file.relative_to(Path.cwd()).as_posix() if file.is_relative_to(Path.cwd()) else file.name
