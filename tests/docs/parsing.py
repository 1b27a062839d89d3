"""Reading an example with the parsers that would read it in earnest. Nothing is started."""

import argparse
import ast
import importlib.util
import re
import shlex
import subprocess
import sys
from dataclasses import dataclass, field, replace
from unittest import mock

import tomllib
import yaml

import loco_hf
from loco_hf import LoCoConfig, cli
from loco_hf.runs.evaluation.suites import load_suite
from loco_hf.runs.recipe.resolve import Recipe, load_recipe
from loco_hf.runs.training.launcher import world_size
from tests.docs.pages import commands
from tests.ports import reserve_port
from tests.workers import ROOT

PLACEHOLDERS = {"FIRST_NODE": "127.0.0.1", "$SLURM_NNODES": "2"}


@dataclass(frozen=True)
class Command:
    """`arguments` are Python's. With no `nodes`, they are run as one process."""

    arguments: list[str]
    variables: dict[str, str] = field(default_factory=dict)
    nodes: int = 0
    per_node: int = 0
    recipe: Recipe | None = None
    """What it trains."""


def parse(example, folder):
    """Raises if the example is wrong. A YAML block is written into `folder`."""
    if example.language == "sh":
        return parse_command(example.text)
    return {"python": _python, "yaml": _yaml, "script": _script}[example.language](example.text, folder)


def parse_command(line):
    """The `Command`, or None for a program that Python does not run."""
    for placeholder, value in PLACEHOLDERS.items():
        line = line.replace(placeholder, value)
    words, variables = shlex.split(line, comments=True), {}
    while re.match(r"[A-Z_]+=", words[0]):
        variables.update([words.pop(0).split("=", 1)])
    settings = {name[5:].lower(): value for name, value in variables.items() if name.startswith("LOCO_")}
    LoCoConfig.from_dict(settings)
    for module in re.findall(r"\b(?:loco_hf|benchmarks|tests)(?:\.\w+)+", line):
        assert importlib.util.find_spec(module), module
    command = _PROGRAMS[words[0]](words[1:])
    return command and _with_our_options(replace(command, variables=command.variables | variables))


def _with_our_options(command):
    module, rest = command.arguments[:2], command.arguments[2:]
    if module != ["-m", "loco_hf.cli"]:
        if module not in (["-m", "loco_hf.train"], ["-m", "loco_hf.doctor"]):
            return command
        rest = [module[1].removeprefix("loco_hf."), *rest]
    with mock.patch.object(getattr(cli, rest[0].replace("eval", "evaluate")), "run", return_value=0) as run:
        assert cli.main(rest) == 0
    args = run.call_args.args[0]
    if rest[0] == "doctor" and not command.nodes:
        return replace(command, nodes=1, per_node=2)
    if rest[0] != "train":
        return command
    recipe = load_recipe(args.recipe, args.overrides, baseline=args.baseline, stock=args.stock)
    if args.dry_run:
        return command
    nodes = command.nodes or recipe.machines.num_machines
    return replace(
        command, nodes=nodes, per_node=command.per_node or world_size(recipe, 0) // nodes, recipe=recipe
    )


def _loco(words):
    return Command(["-m", "loco_hf.cli", *words])


def _torchrun(words):
    from torch.distributed.run import parse_args

    args = parse_args(words)
    arguments = [*["-m"] * args.module, args.training_script, *args.training_script_args]
    return Command(arguments, {}, int(args.nnodes.split(":")[0]), int(args.nproc_per_node))


def _accelerate(words):
    """Without a config file it starts a process for each GPU, and two stand for those."""
    from accelerate.commands import launch

    assert words[0] == "launch"
    args = launch.launch_command_parser().parse_args(["--main_process_port", str(reserve_port()), *words[1:]])
    arguments = [*["-m"] * bool(args.module), args.training_script, *args.training_script_args]
    if not args.config_file:
        return Command(arguments, {}, 1, 2)
    args.config_file = str(ROOT / args.config_file)
    args = launch._validate_launch_command(args)[0]
    variables = launch.prepare_multi_gpu_env(args)
    variables = {
        name: value for name, value in variables.items() if name.startswith(("ACCELERATE_", "FSDP_"))
    }
    return Command(arguments, variables, args.num_machines, args.num_processes // args.num_machines)


def _make(words):
    """A target that ends in a `loco` command stands for that."""
    steps = subprocess.run(
        ["make", "--dry-run", "--no-print-directory", *words],
        cwd=ROOT,
        check=True,
        capture_output=True,
        text=True,
    )
    program, *rest = shlex.split(steps.stdout.splitlines()[-1])
    return _loco(rest) if program.endswith("/loco") else None


def _bash(words):
    subprocess.run(["bash", "-n", ROOT / words[0]], check=True)


def _pip(words):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    [extras] = re.findall(r"^install \.\[(.+)\]$", " ".join(words))
    assert set(extras.split(",")) <= set(project["optional-dependencies"])


def _lm_eval(words):
    from lm_eval._cli import HarnessCLI
    from lm_eval.tasks import TaskManager

    with mock.patch.object(sys, "argv", ["lm_eval", *words]):
        args = HarnessCLI().parse_args()
    known = TaskManager(include_path=str(ROOT / args.include_path), include_defaults=False).all_tasks
    assert set(args.tasks) <= set(known)


def _deepspeed(words):
    parser = argparse.ArgumentParser()
    parser.add_argument("--module", action="store_true")
    parser.add_argument("program", nargs=argparse.REMAINDER)
    args = parser.parse_args(words)
    return Command([*["-m"] * args.module, *args.program], {}, 1, 2)


_PROGRAMS = {
    "loco": _loco,
    "python": Command,
    "torchrun": _torchrun,
    "accelerate": _accelerate,
    "deepspeed": _deepspeed,
    "make": _make,
    "bash": _bash,
    "pip": _pip,
    "lm_eval": _lm_eval,
    # Its parser is not installed, so only the modules that the line names are looked up.
    "swift": lambda words: None,
}


def _script(text, _):
    subprocess.run(["bash", "-n"], input=text, check=True, text=True)
    launches = [line.removeprefix("srun ") for line in commands(text) if line.startswith("srun ")]
    assert launches and all(map(parse_command, launches))


def _python(text, _):
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("loco_hf"):
            for alias in node.names:
                _assert_defined(node.module, alias.name)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "LoCoConfig":
            LoCoConfig(**{each.arg: ast.literal_eval(each.value) for each in node.keywords})


def _assert_defined(module, name):
    """An integration imports its host, so it is read and not imported."""
    if module == "loco_hf":
        assert name in loco_hf.__all__
    else:
        with open(importlib.util.find_spec(module).origin, encoding="utf-8") as file:
            assert name in [getattr(node, "name", None) for node in ast.parse(file.read()).body]


def _yaml(text, folder):
    """axolotl's config, a suite, or a recipe, for which it gives the command that trains it."""
    keys, path = yaml.safe_load(text), folder / "example.yaml"
    path.write_text(text, encoding="utf-8")
    if "plugins" in keys:
        for plugin in keys["plugins"]:
            _assert_defined(*plugin.rsplit(".", 1))
        LoCoConfig.from_dict(keys["loco"])
    elif "task" in keys:
        assert load_suite(str(path)).shots
    else:
        return parse_command(shlex.join(["loco", "train", str(path)]))
    return None
