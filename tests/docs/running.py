"""Running the manual's commands. Forked ranks stand in for a launcher, whose own imports would take minutes."""

import contextlib
import io
import json
import os
import runpy
import shutil
import sys
from unittest import mock

import datasets
import yaml

from loco_hf import cli
from loco_hf.runs.training.record import RunRecord, write_record
from tests.environments.launch import PROGRAMS, TRAINING, flags
from tests.runs import shrunk
from tests.runs.evaluation.support import save_adapter
from tests.workers import ROOT, run_ranks

MOST_PER_NODE = 2
SHORT = {**TRAINING, "max_steps": 3, "output_dir": "outputs/own"}
FSDP2 = flags(**SHORT, fsdp="full_shard auto_wrap", fsdp_config='{"version": 2}')


def furnish(folder):
    """Write the user's files that the pages name."""
    for name in ("recipes", "examples"):
        (folder / name).symlink_to(ROOT / name)
    for name in ("package", "tickets", "texts"):
        (folder / name).mkdir()
    for name in ("train.py", "package/train.py"):
        shutil.copy(PROGRAMS / "plain_trainer.py", folder / name)
    for name, count in (
        ("tickets/tickets_train.csv", 900),
        ("tickets/tickets_test.csv", 50),
        ("mine.csv", 60),
    ):
        rows = "".join(f"{i},Where is my parcel?,On its way.\n" for i in range(count))
        (folder / name).write_text("Id,Question,Answer\n" + rows)
    for name, kind in (("test.jsonl", "openai/gsm8k"), ("texts/train.jsonl", "Skylion007/openwebtext")):
        (folder / name).write_text("".join(json.dumps(shrunk.ROWS[kind](i)) + "\n" for i in range(16)))
    (folder / "chats.jsonl").write_text(
        "".join(json.dumps({"messages": shrunk.chat(i)}) + "\n" for i in range(30))
    )
    sft = {
        "model_name_or_path": shrunk.save_model(folder / "model"),
        "dataset_name": "./texts",
        "use_cpu": True,
    }
    (folder / "sft.yaml").write_text(yaml.safe_dump(SHORT | sft))


def furnish_runs(folder):
    """Write the trained runs that the pages on export and scoring begin with."""
    mine, own, base = folder / "runs/mine", folder / "runs/own/checkpoint-500", folder / "model"
    shutil.copytree(base, mine)
    shutil.copytree(base, mine / "checkpoint-500")
    recipe = {"model_name_or_path": "model", "data": {"path": "mine.csv"}, "lora": None, "loco": {}}
    write_record(RunRecord("mine", recipe, False, 2, 500, 1000, 1.0, 1.0, 1.0, 2.0), mine)
    own.mkdir(parents=True)
    shutil.copy(base / "model.safetensors", own)
    save_adapter(base, folder / "runs/lora")


def run_command(command, folder):
    """What the first rank printed."""
    arguments = [*command.arguments, *_shrinking(command, folder)]
    if not command.nodes:
        return _run_here(arguments, command.variables, folder)
    # The doctor's trials multiply on nodes of several ranks.
    most = 1 if "loco_hf.doctor" in arguments and command.nodes > 1 else MOST_PER_NODE
    per_node = command.per_node if command.recipe else min(command.per_node, most)
    layout = {"world": command.nodes * per_node, "per_node": per_node}
    output = run_ranks(_run_as_python, arguments, command.variables, folder, join=False, **layout).output[0]
    # The next line may be another way to start the same run.
    shutil.rmtree(folder / "outputs", ignore_errors=True)
    return output


def _shrinking(command, folder):
    """Options that make the command quick, and stand in for the Hub."""
    if command.recipe:
        shipped = (
            command.recipe.name
            if (ROOT / f"recipes/{command.recipe.name}.yaml").exists()
            else "smollm2/gsm8k"
        )
        options = shrunk.overrides(shipped, folder)
        for own in ("--output_dir", *["--data"] * (folder / command.recipe.data.path).exists()):
            del options[options.index(own) : options.index(own) + 2]
        return [*options, "--max_steps=2", "--save_strategy=no"]
    if {"doctor", "loco_hf.doctor"} & set(command.arguments):
        return ["--quick"]
    if command.arguments[-1] in ("train.py", "package.train"):
        return FSDP2
    return ["--max-new-tokens=4"] if "eval" in command.arguments else []


def _run_here(arguments, variables, folder):
    with (
        contextlib.chdir(folder),
        mock.patch.dict(os.environ, variables),
        mock.patch.object(datasets.config, "HF_DATASETS_CACHE", folder / "cache"),
        contextlib.redirect_stdout(io.StringIO()) as output,
        contextlib.redirect_stderr(output),
        contextlib.ExitStack() as stack,
    ):
        if "eval" in arguments:  # lm-eval would run pip, for seconds.
            stack.enter_context(mock.patch("lm_eval.evaluator.add_env_info"))
        assert arguments[:2] == ["-m", "loco_hf.cli"]
        status = cli.main(arguments[2:])
    assert status == 0, output.getvalue()
    return output.getvalue()


def _run_as_python(arguments, variables, folder):
    os.chdir(folder)
    os.environ.update(variables)
    sys.path.insert(0, str(folder))
    datasets.config.HF_DATASETS_CACHE = folder / "cache"
    sys.argv = arguments[arguments[0] == "-m" :]
    try:
        if sys.argv[0] == "loco_hf.cli":
            sys.exit(cli.main(sys.argv[1:]))
        (runpy.run_module if arguments[0] == "-m" else runpy.run_path)(sys.argv[0], run_name="__main__")
    except SystemExit as stop:
        assert not stop.code, stop.code
