"""The config and the command that `loco plan` prints must start the setup that it projected."""

import json
import os
import shlex
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import yaml

from loco_hf import LoCoConfig
from loco_hf.cli import main
from loco_hf.runs.cost.launch import CONFIG_FILE
from loco_hf.runs.cost.modes import ALL_MODES
from tests.environments.launch import launch
from tests.ports import reserve_port
from tests.runs.cost.launching import OPTIONS, SCRIPT, read_launch, train_forked, write_launch
from tests.workers import ON_GPU, ROOT

pytestmark = pytest.mark.skipif(ON_GPU, reason="these place several nodes on one machine")
slow = pytest.mark.slow


@pytest.mark.parametrize("name", ALL_MODES)
def test_the_command_sets_the_mode(name, tmp_path):
    sharding = "ddp" if "local" in name else "full"
    args, variables = read_launch(write_launch(tmp_path, 4, 8, sharding, name, on_cpu=False), tmp_path)
    assert (args.num_machines, args.num_processes) == (4, 32)
    assert (LoCoConfig.from_env(variables) if args.module else None) == ALL_MODES[name].config


@pytest.mark.parametrize(
    ("sharding", "name"),
    [("ddp", "ddp_multinode"), ("full", "fsdp_multinode"), ("hsdp", "hsdp"), ("optimizer", "zero2")],
)
def test_the_config_agrees_with_the_shipped_one(sharding, name, tmp_path):
    write_launch(tmp_path, 2, 8, sharding)
    shipped = (ROOT / f"recipes/accelerate/loco_{name}.yaml").read_text()
    if sharding == "optimizer":  # The printed command gives --bf16, so its config can name the precision.
        shipped = shipped.replace("stage: 2", "stage: 1") + "mixed_precision: bf16\n"
    assert yaml.safe_load((tmp_path / CONFIG_FILE).read_text()) | {"machine_rank": 0} == yaml.safe_load(
        shipped
    )


@pytest.mark.parametrize("script", [SCRIPT, "-m.py", "a;b #*`c`.py", "训练 é.py"])
def test_the_printed_command_keeps_the_scripts_name_as_one_word(script, tmp_path, capsys):
    assert main(["plan", "7B", "--tokens=4096", f"--script={script}"]) == 0
    config, command = (
        capsys.readouterr().out.split(f"Save this as {CONFIG_FILE}:\n\n")[1].split("Then run:\n\n")
    )
    (tmp_path / CONFIG_FILE).write_text(config)
    args, _ = read_launch(command.split("\n\n")[0], tmp_path)
    assert Path(args.training_script) == Path(script) and os.listdir(tmp_path) == [CONFIG_FILE]


@pytest.mark.parametrize(
    ("setup", "job", "facts", "said"),
    [
        (
            (2, 1, "full", "weight_bits=4"),
            {"accumulation": 2, "sync_each_batch": True},
            {"kind": "FSDP", "reshards": True, "mesh": [2], "accumulation": 2, "syncs": True},
            "4-bit weight changes",
        ),
        pytest.param((2, 2, "hsdp", "default"), {}, {"mesh": [2, 2]}, "attached to FSDP2 (HSDP)", marks=slow),
        pytest.param((1, 2, "no-reshard"), {}, {"reshards": False, "mesh": [2]}, None, marks=slow),
        pytest.param((2, 1, "ddp", "local_steps=16"), {}, {"mesh": None}, "attached to DDP", marks=slow),
        pytest.param((2, 1, "ddp"), {"accumulation": 3}, {"ranks": 2, "accumulation": 3}, None, marks=slow),
        pytest.param((1, 1, "ddp"), {}, {"ranks": 1, "mesh": None}, None, marks=slow),
    ],
)
def test_it_trains_in_the_setup(setup, job, facts, said, tmp_path):
    output, found = train_forked(write_launch(tmp_path, *setup, **job), tmp_path)
    assert found == found | facts | {"steps": 2, "precision": "bf16"}
    assert said in output if said else "LoCo" not in output


@slow
def test_a_shell_and_the_real_launcher_run_it_on_two_nodes(tmp_path):
    command = write_launch(
        tmp_path, 2, 1, "no-reshard", "weight_bits=4", accumulation=2, sync_each_batch=True
    )
    config = tmp_path / CONFIG_FILE
    config.write_text(config.read_text().replace("29500", str(reserve_port())))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"

    def node(rank):
        line = f"{command.replace('--machine_rank 0', f'--machine_rank {rank}')} {shlex.join(OPTIONS)}"
        return launch(["bash", "-c", line], tmp_path, PATH=path)

    with ThreadPoolExecutor() as nodes:
        first, _ = nodes.map(node, (0, 1))
    facts = json.loads((tmp_path / "facts.json").read_text())
    assert "attached to FSDP2 on 2 nodes" in first and not (tmp_path / "hacked").exists()
    assert facts == facts | {"steps": 2, "reshards": False, "accumulation": 2, "syncs": True}
