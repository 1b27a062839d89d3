"""Score a model with lm-eval, and save the results in lm-eval's format."""

import logging
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.evaluation.model import ModelSource, check_loadable, join, model_arguments
from loco_hf.runs.evaluation.results import RESULTS_FOLDER, RUN_KEY, run_fingerprint
from loco_hf.runs.evaluation.suites import local_tasks
from loco_hf.runs.files import libraries
from loco_hf.runs.training.pauses import pause

CPU_BATCH_SIZE = 16
# lm-eval's advice on its own command line, which is not ours.
_FOREIGN_ADVICE = ("Custom kwargs can be passed", "specified through cli")


@dataclass(frozen=True)
class Evaluation:
    """One call of `loco eval`; docs/guides/evaluation.md explains each option."""

    source: ModelSource
    shots: dict[str, int | None]  # by task or group; None keeps the task's own
    output: Path
    skip_code_tasks: bool = False  # leave them out, where otherwise they are refused
    allow_code_execution: bool = False
    data: Path | None = None
    fewshot_data: Path | None = None
    include_path: list[Path] = field(default_factory=list)
    limit: int | None = None
    batch_size: int | str | None = None
    device: str | None = None
    dtype: str | None = None
    max_new_tokens: int | None = None
    apply_chat_template: bool = False
    trust_remote_code: bool = False
    model_args: str = ""
    export: Path | None = None


def evaluate(job: Evaluation, notify: Callable[[str], None]) -> tuple[dict[str, Any], Path] | None:
    """lm-eval's results and the file they are in. Under `accelerate launch`, None on all ranks but one."""
    _check_files(job)
    libraries.require("`loco eval`", "transformers", "accelerate", "datasets", "peft", "lm_eval")
    with pause("Loading lm-eval", notify):
        import lm_eval
        from lm_eval.loggers import EvaluationTracker
        from lm_eval.utils import simple_parse_args_string

    for logger in ("lm_eval.api.task", "lm_eval.evaluator"):
        logging.getLogger(logger).addFilter(_is_for_our_users)
    with pause("Loading the tasks and their data", notify):
        config = check_loadable(
            job.source, chat=job.apply_chat_template, trust_remote_code=job.trust_remote_code
        )
        device = _device(job.device)
        manager, tasks = _tasks(job, notify)
    folder = job.output / RESULTS_FOLDER
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise LoCoError(f"Cannot write to {folder}: {error.strerror}. Choose another --output.") from None
    tracker = EvaluationTracker(output_path=str(folder / "results.json"))
    with ExitStack() as cleanup:
        joined = _joined(job, device, folder, cleanup, notify) if job.source.shards else None
        results = lm_eval.simple_evaluate(
            model="hf",
            model_args={
                **model_arguments(job.source, joined),
                "dtype": job.dtype or default_dtype(device, None if joined else config.dtype),
                "trust_remote_code": job.trust_remote_code,
                **simple_parse_args_string(job.model_args),
            },
            tasks=tasks,
            task_manager=manager,
            device=device,
            batch_size=job.batch_size or (CPU_BATCH_SIZE if device == "cpu" else "auto"),
            limit=job.limit,
            gen_kwargs={"max_gen_toks": job.max_new_tokens} if job.max_new_tokens else None,
            apply_chat_template=job.apply_chat_template,
            fewshot_as_multiturn=job.apply_chat_template,
            confirm_run_unsafe_code=job.allow_code_execution,
            evaluation_tracker=tracker,
        )
    if results is None:
        return None
    samples = results.pop("samples")
    tracker.general_config_tracker.model_name = str(job.source.folder or job.source.name)
    tracker.save_results_aggregated(results, samples)
    # lm-eval only logs a failure to save.
    path = folder / f"results_{getattr(tracker, 'date_id', '')}.json"
    if not path.is_file() or not path.stat().st_size:
        raise LoCoError(f"lm-eval could not save to {folder}. The scores were: {results['results']}")
    for name, rows in samples.items():
        tracker.save_results_samples(name, rows)
    return results, path


def _is_for_our_users(record: logging.LogRecord) -> bool:
    return not any(advice in str(record.msg) for advice in _FOREIGN_ADVICE)


def _check_files(job: Evaluation) -> None:
    """What can be refused before the slow imports."""
    local = [name for name in job.shots if name in local_tasks()]
    if local and job.data is None:
        raise LoCoError(f"Task `{local[0]}` reads a local file. Give it with --data.")
    if (job.data or job.fewshot_data) and not local and not job.include_path:
        raise LoCoError(f"None of these tasks reads a local file. Those that do: {', '.join(local_tasks())}.")
    if job.fewshot_data is None and any(job.shots[name] for name in local):
        raise LoCoError("Shots for a local task need a file of their own. Give it with --fewshot-data.")
    for path in filter(None, (job.data, job.fewshot_data)):
        if not path.is_file():
            raise LoCoError(f"{path} is not a file.")
    if job.data and job.fewshot_data and job.data.samefile(job.fewshot_data):
        raise LoCoError("--fewshot-data is the test file, so prompts would hold their own answers.")
    for path in job.include_path:
        if not path.is_dir():
            raise LoCoError(f"--include-path takes a folder of task files, and {path} is none.")
    if job.export and not job.source.shards:
        raise LoCoError(f"--export joins a sharded checkpoint; {job.source.name} loads as it is.")
    if job.export and job.export.exists() and (job.export.is_file() or any(job.export.iterdir())):
        raise LoCoError(f"{job.export} is not empty. Give --export a new folder.")


def _tasks(job: Evaluation, notify: Callable[[str], None]) -> tuple[Any, list[Any]]:
    from loco_hf.runs.evaluation.tasks import build_tasks, runs_generated_code, task_manager

    metadata = {
        "data": job.data and str(job.data),
        "fewshot_data": job.fewshot_data and str(job.fewshot_data),
        RUN_KEY: job.source.folder and run_fingerprint(job.source.folder),
    }
    given = {key: value for key, value in metadata.items() if value}
    manager = task_manager(list(job.shots), job.include_path, given)
    barred = [] if job.allow_code_execution else [n for n in job.shots if runs_generated_code(manager, n)]
    shots = {name: count for name, count in job.shots.items() if name not in barred}
    if barred:
        reason = (
            f"{', '.join(barred)} would run code that the model writes, on this machine. "
            "To allow that, in a sandbox, pass --allow-code-execution."
        )
        if not (job.skip_code_tasks and shots):
            raise LoCoError(reason)
        notify(f"Skipped: {reason}")
    tasks = build_tasks(manager, shots, allow_code=job.allow_code_execution)
    for task in tasks:
        name = getattr(task, "task_name", None)
        if name in local_tasks() and (task.get_config("num_fewshot") or 0) > len(task.dataset["train"]):
            raise LoCoError(f"{job.fewshot_data} has fewer rows than the {shots[name]} shots asked for.")
    return manager, tasks


def _device(wanted: str | None) -> str:
    import torch

    if wanted is None:
        return "cuda" if torch.cuda.is_available() else "cpu"
    # lm-eval would fall back to another device without a word.
    present = ["cpu", *(f"cuda:{index}" for index in range(torch.cuda.device_count()))]
    present += ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()
    if wanted not in present:
        raise LoCoError(f"There is no device `{wanted}` here, only {', '.join(present)}.")
    return wanted


def default_dtype(device: str, stored: Any) -> str:
    """Training saves fp32, which on a GPU takes twice the memory and several times as long."""
    import torch

    if device == "cpu":
        return "float32"  # Most CPUs multiply bf16 many times slower.
    if stored in (torch.float16, torch.bfloat16) or not device.startswith("cuda"):
        return "auto"
    # On an older GPU, fp16 would overflow in many models that were trained in bf16.
    return "bfloat16" if torch.cuda.is_bf16_supported(including_emulation=False) else "auto"


def _joined(
    job: Evaluation, device: str, folder: Path, cleanup: ExitStack, notify: Callable[[str], None]
) -> Path:
    """Where the sharded checkpoint is whole. Under a launcher, one rank joins it for all."""
    from accelerate import Accelerator, InitProcessGroupKwargs

    from loco_hf.comm import world
    from loco_hf.runs.training import ranks
    from loco_hf.runs.training.launched import is_worker

    if is_worker():  # lm-eval takes this group over, and wants it never to time out.
        Accelerator(
            cpu=device == "cpu", kwargs_handlers=[InitProcessGroupKwargs(timeout=timedelta(weeks=52))]
        )

    def work() -> Path:
        # Beside the results, since the system's temporary folder is often too small for a joined model.
        target = job.export or Path(
            cleanup.enter_context(tempfile.TemporaryDirectory(prefix="joined-", dir=folder))
        )
        notify(f"Joining the shards of {job.source.name}...")
        join(job.source, target, trust_remote_code=job.trust_remote_code)
        return target

    def wait_for_readers(error: Any, *_: Any) -> None:
        if error is None:
            world.barrier()

    joined = ranks.once_per_disk(work, lambda target: any(target.glob("*.safetensors")))
    cleanup.push(wait_for_readers)
    return joined
