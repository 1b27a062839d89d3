"""The command `loco eval`, which scores a model, checkpoint or adapter on a data file or on lm-eval's tasks."""

import argparse
import dataclasses
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from loco_hf.cli.tables import printable, show, text_table
from loco_hf.errors import LoCoError

if TYPE_CHECKING:
    from loco_hf.runs.export.source import ModelSource


# The keys of a recipe's `data` section that can be given as --data.KEY, with their help.
_DATA_SETTINGS = {
    "max_length": "the longest row, in tokens",
    "messages_column": "the column of chats",
    "prompt_column": "the column of prompts",
    "completion_column": "the column of their answers",
    "text_column": "the column of plain text",
    "prompt_template": "the text around each {prompt}",
    "chat_template": "auto or plain",
    "encoding": "the file's code page, such as cp1252",
    "split": "the split of a folder or Hub data set",
    "name": "the subset of a Hub data set",
}


def add_parser(subparsers: Any) -> None:
    """Register the command and its options."""
    parser = subparsers.add_parser(
        "eval",
        help="score a model on a data file, or on lm-eval's tasks",
        description="Score a model. With --data alone, it measures the loss and exact match on that file, before "
        "and after training. With --tasks or --suite, it runs lm-eval.",
        epilog="examples: loco eval runs/mine --data chats.jsonl; loco eval runs/mine --tasks gsm8k --limit 200",
    )
    add = parser.add_argument
    add("model", nargs="?", help="a run's folder, a checkpoint, a LoRA adapter, a model's folder or Hub id")
    add("--list", action="store_true", help="list the suites and the local tasks")
    add("--output", type=Path, metavar="DIR", help="results go to DIR/eval (default: the model's folder)")
    add("--data", type=Path, metavar="FILE", help="the rows to score, alone or with a local task")
    add(
        "--limit", type=_positive, metavar="N", help="score only the first N rows of the file or of each task"
    )
    add("--max-new-tokens", type=_positive, metavar="N", help="the longest answer to generate")
    add = parser.add_argument_group("reading a file without a task (default: as in training)").add_argument
    for key, text in _DATA_SETTINGS.items():
        kind, metavar = (_positive, "N") if key == "max_length" else (str, "TEXT")
        add(f"--data.{key.replace('_', '-')}", type=kind, metavar=metavar, help=text)
    group = parser.add_argument_group("lm-eval's tasks")
    add = group.add_mutually_exclusive_group().add_argument
    add("--suite", help="a suite's name or file (default: the paper's for this recipe)")
    add("--tasks", "--task", metavar="A,B", help="lm-eval's tasks or local ones, with commas between")
    add = group.add_argument
    add("--fewshot-data", type=Path, metavar="FILE", help="the rows that a local task takes its shots from")
    add("--num-fewshot", "--num_fewshot", type=_whole, metavar="N", help="shots, in place of each task's own")
    add("--metadata", type=_json_object, default={}, metavar="JSON", help="settings for tasks such as RULER")
    add("--apply-chat-template", action="store_true", help="put prompts in the tokenizer's chat template")
    add(
        "--allow-code-execution",
        action="store_true",
        help="run code that the model writes, as HumanEval does",
    )
    add(
        "--include-path",
        "--include_path",
        type=Path,
        action="append",
        default=[],
        metavar="DIR",
        help="a folder of your own lm-eval task files, which may run Python",
    )
    add = parser.add_argument_group("model").add_argument
    add("--base", metavar="MODEL", help="the model that was trained, if the folder does not say")
    add("--revision", help="that model's revision on the Hub (default: the one that was trained)")
    add("--export", type=Path, metavar="DIR", help="keep a sharded checkpoint's joined model here")
    add("--device", help="default: cuda if there is one, else cpu")
    add(
        "--dtype",
        choices=("auto", "float32", "bfloat16", "float16"),
        help="default: 16 bits on a GPU, float32 on CPU",
    )
    add(
        "--batch-size",
        "--batch_size",
        type=_batch_size,
        metavar="N",
        help="default: 16; for tasks on a GPU, auto",
    )
    add("--model-args", "--model_args", default="", metavar="K=V,...", help="for lm-eval: parallelize=True")
    add("--trust-remote-code", action="store_true", help="run the model's own Python code")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    """Score the model, and print the scores and where they were saved."""
    from loco_hf.runs.evaluation import harness
    from loco_hf.runs.evaluation.file.scoring import score_file
    from loco_hf.runs.evaluation.job import Evaluation
    from loco_hf.runs.export.source import find_model

    if args.list:
        print(_listing())
        return 0
    if not args.model:
        raise LoCoError("Give a run's folder, a checkpoint or a Hub id to score, or --list.")
    source = find_model(args.model, args.base, args.revision)
    file_only = args.data and args.tasks is None and args.suite is None
    if file_only and args.num_fewshot:
        raise LoCoError("--num-fewshot is for --tasks and --suite. For a file, try --tasks qa_local.")
    shots = {} if file_only else _shots(args, source)
    if not (args.output or source.folder):
        raise LoCoError(f"There is no folder {args.model}. If it is a Hub id, give --output for the results.")
    options = {f.name: getattr(args, f.name) for f in dataclasses.fields(Evaluation) if f.name in args}
    settings = {key: value for key in _DATA_SETTINGS if (value := getattr(args, f"data.{key}")) is not None}
    options |= {"output": args.output or source.folder, "skip_code_tasks": not args.tasks}
    job = Evaluation(source, shots, data_settings=settings, **options)
    score = score_file if file_only else harness.evaluate
    if outcome := score(job, lambda text: print(printable(text), file=sys.stderr)):
        _show_scores(*outcome)
    return 0


def _show_scores(results: dict[str, Any], path: Path) -> None:
    from loco_hf.runs.evaluation.compare import score_table
    from loco_hf.runs.evaluation.folders import Run
    from loco_hf.runs.evaluation.results import scores_in

    scores = scores_in(results)
    if table := score_table([Run("score", None, {}, {}, scores, [])]):
        show(f"\n{text_table(table)}\n\n± is one standard error.")
    for caution in dict.fromkeys(score.caution for score in scores if score.caution):
        show(f"Caution: {printable(caution)}")
    show(
        f"Results: {printable(str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path))}"
    )


def _shots(args: argparse.Namespace, source: "ModelSource") -> dict[str, int | None]:
    from loco_hf.runs.evaluation.suites import load_suite

    if args.tasks is None:
        shots = load_suite(args.suite or _default_suite(source)).shots
    else:
        shots = dict.fromkeys(args.tasks.replace(",", " ").split())
    if not shots:
        raise LoCoError("--tasks names no task. `loco eval --list` shows some.")
    return shots if args.num_fewshot is None else dict.fromkeys(shots, args.num_fewshot)


def _default_suite(source: "ModelSource") -> str:
    from loco_hf.runs.evaluation.paper import paper_run

    if source.origin and (paper := paper_run(source.origin.paper)) and paper.suite:
        return paper.suite
    raise LoCoError(
        f"Say what to score {source.name} on: a file with --data, or --suite or --tasks, which --list shows."
    )


def _listing() -> str:
    from loco_hf.runs.evaluation.suites import load_suite, local_tasks, suite_names

    lines = ["Suites (--suite), with each task's shots:"]
    for name in suite_names():
        suite = load_suite(name)
        tasks = ", ".join(f"{task} {shots}" for task, shots in suite.shots.items())
        lines += [f"  {name:14}{suite.description}", f"  {'':14}{tasks}"]
    lines += ["", "Local tasks (--tasks NAME --data FILE), with the columns they read:"]
    for name, task in local_tasks().items():
        lines.append(f"  {name:14}{task['description']}: {', '.join(task['columns'])}")
    return "\n".join([*lines, "", "--tasks also takes every name that `lm_eval ls tasks` lists."])


def _json_object(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        value = None
    if not isinstance(value, dict):
        raise argparse.ArgumentTypeError("""it must be a JSON object, as in '{"max_seq_lengths": [4096]}'.""")
    return value


def _whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number.")
    return int(text)


def _positive(text: str) -> int:
    if _whole(text) == 0:
        raise argparse.ArgumentTypeError("it must be 1 or more.")
    return int(text)


def _batch_size(text: str) -> int | str:
    return text if text == "auto" else _positive(text)
