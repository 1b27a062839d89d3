"""Scoring of a model on lm-eval's tasks. The results are saved in lm-eval's format."""

import logging
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path
from typing import Any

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
from loco_hf.runs.evaluation.results import RUN_KEY, run_fingerprint
from loco_hf.runs.evaluation.suites import local_tasks
from loco_hf.runs.export.source import ModelSource
from loco_hf.runs.files import libraries
from loco_hf.runs.training.pauses import pause

# lm-eval's advice on its own command line, which is not ours.
_FOREIGN_ADVICE = ("Custom kwargs can be passed", "specified through cli")


def evaluate(job: Evaluation, notify: Notify) -> tuple[dict[str, Any], Path] | None:
    """Score the model on the job's tasks, and return lm-eval's results and the file that they are saved in.

    Under `accelerate launch`, all ranks but one return None.
    """
    _check_files(job)
    check_export(job)
    libraries.require("`loco eval`", "transformers", "accelerate", "datasets", "peft", "lm_eval")
    with pause("Loading lm-eval", notify):
        import lm_eval
        from lm_eval.loggers import EvaluationTracker

        from loco_hf.runs.evaluation.lm import CheckedLM

    for logger in ("lm_eval.api.task", "lm_eval.evaluator"):
        logging.getLogger(logger).addFilter(_is_for_our_users)
    with pause("Loading the tasks and their data", notify):
        config, tokenizer = load_config_and_tokenizer(job)
        if job.apply_chat_template and not tokenizer.chat_template:
            raise LoCoError(f"{job.source.tokenizer} has no chat template. Leave out --apply-chat-template.")
        device = pick_device(job.device)
        manager, tasks = _tasks(job, _task_metadata(job, config, tokenizer), notify)
    folder = results_folder(job)
    tracker = EvaluationTracker(output_path=str(folder / "results.json"))
    batch_size = job.batch_size or (CPU_BATCH_SIZE if device == "cpu" else "auto")
    with ExitStack() as cleanup:
        source = _export_once(job, device, cleanup, notify) if needs_export(job) else job.source
        stored = config.dtype if job.source.loads_as_it_is or job.source.adapter else None
        arguments = {"dtype": job.dtype or default_dtype(device, stored), **_model_arguments(job, source)}
        results = lm_eval.simple_evaluate(
            model=CheckedLM(source, **{"device": device, "batch_size": batch_size, **arguments}),
            model_args=_recorded(arguments, source),
            tasks=tasks,
            task_manager=manager,
            device=device,
            batch_size=batch_size,
            limit=job.limit,
            gen_kwargs={"max_gen_toks": job.max_new_tokens} if job.max_new_tokens else None,
            apply_chat_template=job.apply_chat_template,
            fewshot_as_multiturn=job.apply_chat_template,
            confirm_run_unsafe_code=job.allow_code_execution,
            evaluation_tracker=tracker,
        )
    return None if results is None else (results, _save(results, tracker, job.source, folder))


def _model_arguments(job: Evaluation, source: ModelSource) -> dict[str, Any]:
    """Return lm-eval's `model_args` for the model without its adapter. The user's own come last, and win."""
    from lm_eval.utils import simple_parse_args_string

    return {
        "pretrained": source.base,
        "tokenizer": source.tokenizer,
        "trust_remote_code": job.trust_remote_code,
        **({"revision": source.revision} if source.revision else {}),
        **simple_parse_args_string(job.model_args),
    }


def _recorded(arguments: dict[str, Any], source: ModelSource) -> dict[str, Any]:
    """Return the model's arguments as they are written into the results, which must not hold a Hub token."""
    adapter = {"peft": str(source.adapter)} if source.adapter else {}
    return {name: value for name, value in arguments.items() if name != "token"} | adapter


def _task_metadata(job: Evaluation, config: Any, tokenizer: Any) -> dict[str, Any]:
    """Return what every task is told. As in plain lm-eval, that includes the model's arguments."""
    model = _recorded(_model_arguments(job, job.source), job.source)
    has_own_code = getattr(config, "auto_map", None) or tokenizer.init_kwargs.get("auto_map")
    if has_own_code and not model["trust_remote_code"]:
        model = {}  # RULER would load the tokenizer that it is told of with trust_remote_code=True.
    ours = {
        "data": job.data and str(job.data),
        "fewshot_data": job.fewshot_data and str(job.fewshot_data),
        RUN_KEY: job.source.folder and run_fingerprint(job.source.folder),
    }
    return model | job.metadata | {key: value for key, value in ours.items() if value}


def _save(results: dict[str, Any], tracker: Any, source: ModelSource, folder: Path) -> Path:
    samples = results.pop("samples")
    # So that the results read as those of lm-eval's own `hf` model, which loads the same arguments.
    results["config"]["model"] = tracker.general_config_tracker.model_source = "hf"
    tracker.general_config_tracker.model_name = str(source.folder or source.name)
    tracker.save_results_aggregated(results, samples)
    # lm-eval only logs a failure to save.
    path = folder / f"results_{getattr(tracker, 'date_id', '')}.json"
    if not path.is_file() or not path.stat().st_size:
        raise LoCoError(f"lm-eval could not save to {folder}. The scores were: {results['results']}")
    for name, rows in samples.items():
        tracker.save_results_samples(name, rows)
    return path


def _is_for_our_users(record: logging.LogRecord) -> bool:
    return not any(advice in str(record.msg) for advice in _FOREIGN_ADVICE)


def _check_files(job: Evaluation) -> None:
    """Refuse wrong files and folders, before the slow imports."""
    if job.data_settings:
        raise LoCoError(f"--data.{min(job.data_settings)} is for scoring a file without --tasks or --suite.")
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


def _tasks(job: Evaluation, metadata: dict[str, Any], notify: Notify) -> tuple[Any, list[Any]]:
    """Return lm-eval's task manager, and the tasks that may be run with their data loaded."""
    from loco_hf.runs.evaluation.tasks import build_tasks, runs_generated_code, task_manager

    manager = task_manager(list(job.shots), job.include_path, metadata)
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
    try:
        tasks = build_tasks(
            manager, shots, allow_code=job.allow_code_execution, own_length=not job.max_new_tokens
        )
    except LoCoError as error:
        if "tokenizer" in str(error) and "tokenizer" not in metadata:
            raise LoCoError(
                f"{error} It would run this model's own code: pass --trust-remote-code."
            ) from None
        raise
    for task in tasks:
        name = getattr(task, "task_name", None)
        if name in local_tasks() and (task.get_config("num_fewshot") or 0) > len(task.dataset["train"]):
            raise LoCoError(f"{job.fewshot_data} has fewer rows than the {shots[name]} shots asked for.")
    return manager, tasks


def _export_once(job: Evaluation, device: str, cleanup: ExitStack, notify: Notify) -> ModelSource:
    """Export the checkpoint for scoring. Under a launcher, one rank does so for all that share its disk."""
    from accelerate import Accelerator, InitProcessGroupKwargs

    from loco_hf.comm import world
    from loco_hf.runs.training import ranks
    from loco_hf.runs.training.launched import is_worker

    if is_worker():  # lm-eval takes this group over, and wants it never to time out.
        Accelerator(
            cpu=device == "cpu", kwargs_handlers=[InitProcessGroupKwargs(timeout=timedelta(weeks=52))]
        )

    def wait_for_readers(error: Any, *_: Any) -> None:
        if error is None:
            world.barrier()

    folder = ranks.once_per_disk(
        lambda: export_for_scoring(job, cleanup, notify), lambda target: any(target.glob("*.safetensors"))
    )
    cleanup.push(wait_for_readers)
    return exported_source(job, folder)
