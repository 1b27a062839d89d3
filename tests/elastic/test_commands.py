"""Elastic runs in `loco train`, `loco report` and `loco plan`."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from benchmarks.elastic.cluster import send
from loco_hf.cli import main
from loco_hf.runs.cost.job import Job
from loco_hf.runs.cost.local_steps import snapshot_bytes
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training.record import read_record
from tests.elastic.programs import snapshots, start
from tests.ports import reserve_port
from tests.runs import shrunk
from tests.training import tiny_llama
from tests.workers import ON_GPU, ROOT

ELASTIC = ["--loco.local_steps=4", "--loco.elastic=true"]
STEPS = 800


@pytest.mark.slow
@pytest.mark.skipif(ON_GPU, reason="the machines would share their GPUs")
def test_loco_train_goes_on_when_a_machine_is_replaced_and_the_report_marks_it(tmp_path, capsys):
    options = [*shrunk.overrides("quickstart", tmp_path), *ELASTIC, "--fsdp=false", "--overwrite_output_dir"]
    options += [f"--max_steps={STEPS}", "--save_strategy=no", "--logging_steps=20"]
    options += [
        "--num_machines=3",
        "--num_processes=3",
        "--main_process_ip=127.0.0.1",
        f"--main_process_port={reserve_port()}",
    ]
    with ExitStack() as undo:

        def machine(name, *more):
            command = [Path(sys.executable).with_name("loco"), "train", "quickstart", *options, *more]
            log = undo.enter_context((tmp_path / f"{name}.log").open("w"))
            environ = {**os.environ, "GLOO_SOCKET_IFNAME": "lo"}
            process = psutil.Popen(
                [*command, f"--output_dir={tmp_path / name}"],
                cwd=ROOT,
                env=environ,
                stdout=log,
                stderr=subprocess.STDOUT,
            )
            undo.callback(send, signal.SIGKILL, [process])
            return process

        def printed():
            return "".join(path.read_text() for path in sorted(tmp_path.glob("*.log")))

        first, second = machine("a"), machine("b", "--machine_rank=1")
        deadline = time.monotonic() + 150
        while not any(int(path.name[5:13]) > 8 for path in snapshots(tmp_path, "a")):
            assert time.monotonic() < deadline and first.poll() is None, printed()
            time.sleep(0.05)
        send(signal.SIGKILL, [second])
        third = machine("c", "--machine_rank=2")
        assert (first.wait(140), third.wait(10)) == (0, 0), printed()

    # torchrun deals the ranks by process id, and those wrap around, so either machine may have been the first.
    saver, other = "ac" if first.pid < third.pid else "ca"
    record = read_record(tmp_path / saver)
    assert record.steps == STEPS and record.eval_loss < record.initial_eval_loss / 2
    assert f"its model is in {tmp_path / saver}" in (tmp_path / f"{other}.log").read_text()
    assert not snapshots(tmp_path, "a") and not snapshots(tmp_path, "c")
    assert main(["report", str(tmp_path / saver), "--output", str(tmp_path / "report")]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "nodes lost 1 at step" in text and "nodes joined 1 at step" in text


def test_a_recipe_fits_its_batch_and_its_mesh_to_the_machines_that_are_there(monkeypatch):
    config = [
        "--config",
        str(ROOT / "recipes/accelerate/loco_hsdp.yaml"),
        "--num_machines=3",
        "--num_processes=6",
    ]
    recipe = load_recipe(
        "quickstart", [*ELASTIC, *config, "--global_batch_size=30", "--per_device_train_batch_size=8"]
    )
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    for processes, batch in ((6, 5), (4, 8)):
        training = recipe.training_for(processes)
        assert training["parallelism_config"] == {"dp_replicate_size": processes // 2, "dp_shard_size": 2}
        assert (training["per_device_train_batch_size"], training["gradient_accumulation_steps"]) == (
            batch,
            1,
        )


def wide(_):
    return tiny_llama(hidden_size=256, intermediate_size=1024)


def test_the_plan_gives_the_size_of_a_real_snapshot_and_its_time_on_the_link(tmp_path, capsys):
    start(tmp_path, "ab", stop_at=5, model=wide)
    job = Job(sum(each.numel() for each in wide(0).parameters()), 1.0)
    assert snapshots(tmp_path, "a")[-1].stat().st_size == pytest.approx(snapshot_bytes(job, 2), rel=0.01)

    arguments = ["plan", "1B", "--nodes", "2", "--tokens", "4096", "--bandwidth", "1Gbit"]
    assert main([*arguments, "--json"]) == 0
    planned = json.loads(capsys.readouterr().out)["local_steps"]
    assert planned["fetch_seconds"] == pytest.approx(planned["snapshot_bytes"] * 8 / 0.9e9)
    assert main(arguments) == 0
    assert "snapshot takes 17.5 GB" in " ".join(capsys.readouterr().out.split())
