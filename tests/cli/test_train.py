"""The real commands. Each launch costs three imports of torch, so there are few."""

import contextlib
import io
import signal
import subprocess
import sys
from pathlib import Path

import datasets
import psutil
import pytest
import yaml

from loco_hf.cli import main, train
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training import launcher, output
from loco_hf.runs.training.record import read_record
from tests.ports import reserve_port
from tests.runs import shrunk
from tests.workers import ROOT

BIN = Path(sys.executable).parent


@contextlib.contextmanager
def started(*command):
    process = psutil.Popen(
        list(map(str, command)), cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for each in [*process.children(recursive=True), process]:
                each.kill()


@pytest.mark.slow
def test_the_accelerate_launch_line_trains_one_model_together(tmp_path):
    line = [
        "launch",
        "--config_file",
        "recipes/accelerate/loco_fsdp.yaml",
        "--main_process_port",
        reserve_port(),
    ]
    options = shrunk.overrides("quickstart", tmp_path)
    with started(BIN / "accelerate", *line, "-m", "loco_hf.train", "quickstart", *options) as process:
        printed = process.communicate(timeout=200)[0]
    assert process.returncode == 0, printed
    assert printed.count("attached to FSDP2 on 2 ranks") == printed.count("Trained 4 steps") == 1
    assert read_record(tmp_path / "out").tokens == 4 * 4 * 96


@pytest.mark.slow
def test_two_machines_train_one_model(tmp_path):
    options = ["--num_machines=2", "--main_process_ip=127.0.0.1", f"--main_process_port={reserve_port()}"]
    command = [BIN / "loco", "train", "quickstart", *shrunk.overrides("quickstart", tmp_path), *options]
    with started(*command, "--machine_rank=1") as second, started(*command) as first:
        printed = first.communicate(timeout=200)[0] + second.communicate(timeout=60)[0]
    assert (first.returncode, second.returncode) == (0, 0), printed
    assert "on 2 nodes" in printed and read_record(tmp_path / "out").world_size == 2


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL], ids=lambda stop: stop.name)
def test_a_signal_leaves_no_workers(stop, tmp_path):
    options = [*shrunk.overrides("quickstart", tmp_path), "--max_steps=1000000", "--save_strategy=no"]
    with started(BIN / "loco", "train", "quickstart", *options) as process:
        printed = ""
        while "tokens/s" not in printed:
            line = process.stdout.readline()
            assert line, printed
            printed += line
        workers = process.children(recursive=True)
        process.send_signal(stop)
        try:
            # The pipe closes only when the last process that holds it has ended.
            printed += process.communicate(timeout=30)[0]
        except subprocess.TimeoutExpired:
            for worker in workers:
                worker.kill()
            raise
    assert len(workers) == 2
    assert process.returncode == (-stop if stop == signal.SIGKILL else 128 + stop)
    assert "Traceback" not in printed or stop == signal.SIGKILL


@pytest.mark.slow
def test_sigterm_with_a_checkpoint_just_in_time_ends_the_command_as_stopped(tmp_path):
    options = [*shrunk.overrides("quickstart", tmp_path), "--max_steps=1000000", "--save_steps=1000000"]
    with started(BIN / "loco", "train", "quickstart", *options, "--enable_jit_checkpoint") as process:
        assert any("tokens/s" in line for line in process.stdout)
        process.terminate()
        printed = process.communicate(timeout=100)[0]
    assert process.returncode == 128 + signal.SIGTERM and printed.count("Stopped") == 1, printed
    [step] = output.complete_checkpoints(tmp_path / "out")
    assert (
        f"Stopped after {step:,} of 1,000,000 steps" in printed and not (tmp_path / "out/run.json").exists()
    )


@pytest.fixture
def no_workers(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(launcher, "launch_workers", lambda *_: pytest.fail("workers were started"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("quickstart --data rows.csv", "rows.csv, line 3: `completion` is empty"),
        ("quickstart --output_dir .", "is not empty"),
        ("quickstart --lr_scheduler_type cosin", "cosin is not a valid SchedulerType"),
        ("quickstart --output_dir /proc/none/out", "Cannot write to /proc/none/out"),
        (f"quickstart --output_dir new/{'x' * 300}", "name too long"),
        ("quickstart --basline", "Did you mean `--baseline`?"),
        ("--basline quickstart", "Did you mean `--baseline`?"),
        ("quickstart --resume", "Did you mean `--resume_from_checkpoint`?"),
        ("quickstart --lr 1e-4", "Did you mean `--learning_rate`?"),
        ("--overwrite_output_dir quikstart", "Did you mean `quickstart`?"),
        ("quickstart --num_processes 5", "--global_batch_size 15"),
        ("quickstart --save_only_model", "--fsdp_config.state_dict_type FULL_STATE_DICT"),
        ("quickstart --save_only_model --load_best_model_at_end", "needs whole checkpoints"),
        ("quickstart --num_machines 2", "--main_process_ip"),
        ("quickstart --config ~no-such-user/a.yaml", "~no-such-user/a.yaml does not exist"),
        ("quickstart --resume_from_checkpoint ~no-such-user/checkpoint-2", "~no-such-user"),
        ("--model ./absent quickstart", "./absent is not a folder"),
        ("llama2-7b/alpaca", "Cannot get meta-llama/Llama-2-7b-hf from the Hub"),
    ],
)
def test_mistakes_are_found_before_the_workers_start(arguments, message, no_workers, tmp_path, capsys):
    (tmp_path / "rows.csv").write_text("prompt,completion\na,b\nc,\n")
    assert main(["train", *arguments.split()]) == 1
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("loco: error: ") and message in line
    assert [path.name for path in tmp_path.iterdir()] == ["rows.csv"]


@pytest.mark.parametrize(
    "arguments",
    [
        "--overwrite_output_dir quickstart",
        "--overwrite_output_dir true quickstart",
        "--run_name quickstart --overwrite-output-dir quickstart --baseline",
        "--data.streaming quickstart --overwrite_output_dir",
    ],
)
def test_the_recipe_may_follow_a_switch(arguments, monkeypatch):
    recipes = []
    monkeypatch.setattr(train, "run", lambda args: recipes.append(load_recipe(args.recipe, args.overrides)))
    assert main(["train", *arguments.split()]) == 0
    assert recipes[0].name == "quickstart" and recipes[0].overwrite_output_dir


@pytest.mark.parametrize("data", ["rows.csv", "org/set"])
def test_dry_run_shows_the_first_example_with_the_part_in_the_loss(
    data, no_workers, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    rows = [{"prompt": "Hé?\x1b", "completion": "Oui."}]
    monkeypatch.setattr(datasets, "load_dataset", lambda *_, streaming, **__: streaming and rows)
    (tmp_path / "rows.csv").write_text("prompt,completion\nHé?\x1b,Oui.\n", "utf-8")
    assert main(["train", "quickstart", "--dry-run", "--data", data]) == 0
    printed = capsys.readouterr()
    assert printed.err.endswith("trained on in [[ ]]:\n  Hé?\\x1b\n  [[Oui.</s>]]\n")
    assert yaml.safe_load(printed.out)["data"]["path"] == data


@pytest.mark.parametrize(
    ("split", "first", "streamed"),
    [
        ("train[:5]", 0, True),
        ("train[3:5]", 3, True),
        ("train[:10%]+test", 0, True),
        ("train[-2:]", 18, False),
        ("train[50%:]", 10, False),
    ],
)
def test_dry_run_takes_a_slice_of_a_hub_split(
    split, first, streamed, no_workers, tmp_path, monkeypatch, capsys
):
    (tmp_path / "rows.csv").write_text("prompt,completion\n" + "".join(f"Row {i}?,Yes.\n" for i in range(20)))
    load_dataset, asked = datasets.load_dataset, []

    def from_disk(path, name, *, revision, split, streaming):
        asked.append(streaming)
        return load_dataset(
            "csv", data_files="rows.csv", split=split, streaming=streaming, cache_dir=tmp_path
        )

    monkeypatch.setattr(datasets, "load_dataset", from_disk)
    assert main(["train", "quickstart", "--dry-run", "--data", "org/set", "--data.split", split]) == 0
    assert f"Row {first}?" in capsys.readouterr().err and set(asked) == {streamed}


@pytest.mark.parametrize("terminal", [False, True])
def test_dry_run_shows_the_example_first_and_keeps_it_on_the_screen(terminal, no_workers, monkeypatch):
    screen = io.StringIO()
    monkeypatch.setattr(screen, "isatty", lambda: terminal, raising=False)
    with contextlib.redirect_stdout(screen), contextlib.redirect_stderr(screen):
        assert main(["train", "quickstart", "--dry-run"]) == 0
    before, after = screen.getvalue().split("The first example")
    assert before.count("\n") < 6 and "max_steps: 100" in after
    assert (after.count("\n") < 36) == terminal


def test_loco_run_says_how_to_start_a_script(capsys):
    assert main(["run", "my train.py", "--lr", "1"]) == 1
    assert "torchrun --nproc-per-node 2 -m loco_hf.run 'my train.py' --lr 1" in capsys.readouterr().err
    assert main(["run", "--help"]) == 0
    assert "accelerate launch -m loco_hf.run SCRIPT" in capsys.readouterr().out


def test_dry_run_prints_the_resolved_recipe_and_writes_nothing(no_workers, tmp_path, capsys):
    assert main(["train", "llama2-70b/redpajama", "--dry-run", "--num_processes", "128", "--baseline"]) == 0
    printed = capsys.readouterr()
    resolved = yaml.safe_load(printed.out)
    assert (resolved["gradient_accumulation_steps"], resolved["learning_rate"]) == (8, 1.5e-4)
    assert resolved["loco"]["bits"] == 16
    assert "Warning: Cannot get meta-llama/Llama-2-70b-hf" in printed.err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "gpus", "processes", "cpu"),
    [
        ("quickstart", 0, 2, True),
        ("quickstart", 1, 2, True),
        ("quickstart", 8, 2, False),
        ("llama2-7b/alpaca", 1, 1, False),
        ("llama2-7b/alpaca", 8, 8, False),
    ],
)
def test_processes_and_devices_follow_the_gpus(name, gpus, processes, cpu):
    assert launcher.world_size(load_recipe(name), gpus) == processes
    assert launcher.uses_cpu(gpus, processes) == cpu


@pytest.mark.slow
def test_a_multi_cpu_config_that_accelerate_ran_on_one_process_is_explained(tmp_path):
    config = {"compute_environment": "LOCAL_MACHINE", "distributed_type": "MULTI_CPU", "num_processes": 2}
    (tmp_path / "cpu.yaml").write_text(yaml.safe_dump(config))
    with started(
        BIN / "accelerate",
        "launch",
        "--config_file",
        tmp_path / "cpu.yaml",
        "-m",
        "loco_hf.train",
        "quickstart",
    ) as process:
        printed = process.communicate(timeout=100)[0]
    assert process.returncode != 0 and "loco train RECIPE --config FILE" in printed
