"""`loco eval`: score a model, checkpoint or adapter with lm-eval."""

import argparse
import dataclasses
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from loco_hf.cli.tables import show, text_table
from loco_hf.errors import LoCoError

if TYPE_CHECKING:
    from loco_hf.runs.export.source import ModelSource


def add_parser(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "eval",
        help="score a model, checkpoint or adapter with lm-eval",
        description="Score a model with lm-eval. A run of one of the paper's recipes needs no options.",
        epilog="example: loco eval runs/mine --tasks gsm8k_local --data test.jsonl --limit 200",
    )
    add = parser.add_argument
    add("model", nargs="?", help="a run's folder, a checkpoint, a LoRA adapter, a model's folder or Hub id")
    add("--list", action="store_true", help="list the suites and the local tasks")
    add("--output", type=Path, metavar="DIR", help="results go to DIR/eval (default: the model's folder)")
    group = parser.add_argument_group("tasks")
    add = group.add_mutually_exclusive_group().add_argument
    add("--suite", help="a suite's name or file (default: the paper's for this recipe)")
    add("--tasks", "--task", metavar="A,B", help="lm-eval's tasks or local ones, with commas between")
    add = group.add_argument
    add("--data", type=Path, metavar="FILE", help="the rows that a local task scores")
    add("--fewshot-data", type=Path, metavar="FILE", help="the rows that a local task takes its shots from")
    add("--num-fewshot", "--num_fewshot", type=_whole, metavar="N", help="shots, in place of each task's own")
    add("--limit", type=_positive, metavar="N", help="score only the first N rows of each task")
    add("--max-new-tokens", type=_positive, metavar="N", help="the longest answer to generate")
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
    add("--base", metavar="MODEL", help="the model that an adapter or checkpoint belongs to")
    add("--export", type=Path, metavar="DIR", help="keep a sharded checkpoint's joined model here")
    add("--device", help="default: cuda if there is one, else cpu")
    add(
        "--dtype",
        choices=("auto", "float32", "bfloat16", "float16"),
        help="default: 16 bits on a GPU, float32 on CPU",
    )
    add("--batch-size", "--batch_size", type=_batch_size, metavar="N", help="default: 16 on CPU, else auto")
    add("--model-args", "--model_args", default="", metavar="K=V,...", help="for lm-eval: parallelize=True")
    add("--trust-remote-code", action="store_true", help="run the model's own Python code")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from loco_hf.runs.evaluation.compare import format_score, metric_label
    from loco_hf.runs.evaluation.harness import evaluate
    from loco_hf.runs.evaluation.job import Evaluation
    from loco_hf.runs.evaluation.results import scores_in
    from loco_hf.runs.export.source import find_model

    if args.list:
        print(_listing())
        return 0
    if not args.model:
        raise LoCoError("Give a run's folder, a checkpoint or a Hub id to score, or --list.")
    source = find_model(args.model, args.base)
    shots = _shots(args, source)
    if not (args.output or source.folder):
        raise LoCoError(f"There is no folder {args.model}. If it is a Hub id, give --output for the results.")
    options = {f.name: getattr(args, f.name) for f in dataclasses.fields(Evaluation) if f.name in args}
    options |= {"output": args.output or source.folder, "skip_code_tasks": not args.tasks}
    outcome = evaluate(Evaluation(source, shots, **options), lambda text: print(text, file=sys.stderr))
    if outcome:
        results, path = outcome
        rows = [["task", "shots", "rows", "score ± standard error"]]
        rows += [
            [f"{s.task}: {metric_label(s.metric)}", str(s.shots), str(s.rows), format_score(s)]
            for s in scores_in(results)
        ]
        show(f"\n{text_table(rows)}\n\nResults: {path}")
    return 0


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
    raise LoCoError(f"Say what to score {source.name} on, with --suite or --tasks; --list shows them.")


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
