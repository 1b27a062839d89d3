"""Each host trainer at its own pins, in its own environment: `make test-hosts`."""

import json
import shutil

import pytest
import yaml
from transformers import AutoTokenizer

from tests.environments.installing import SOURCES, as_a_user, install_changing_nothing
from tests.environments.launch import (
    PROGRAMS,
    STEPS,
    TRAINING,
    assert_learned_and_saved_bytes,
    flags,
    free_port,
    history_in,
    launch,
    two_processes,
)
from tests.runs.shrunk import save_model

pytestmark = pytest.mark.timeout(900)

ROWS = [{"instruction": f"Double {i}.", "input": "", "output": f"It is {2 * i}."} for i in range(64)]
FSDP2 = {"fsdp_version": 2, "auto_wrap_policy": "TRANSFORMER_BASED_WRAP", "reshard_after_forward": True}


@pytest.fixture
def installed(request, tmp_path):
    """Installs the package for a host, and gives a function that runs commands in that environment."""

    def install(host, source):
        environment = request.config.getoption("--environments") / host
        install_changing_nothing(environment, source, tmp_path)
        write_model_and_data(tmp_path)
        return lambda *command, **options: launch(command, tmp_path, **as_a_user(environment), **options)

    return install


def write_model_and_data(folder):
    save_model(folder / "model")
    tokenizer = AutoTokenizer.from_pretrained(folder / "model")
    tokenizer.pad_token = tokenizer.bos_token = tokenizer.eos_token
    tokenizer.save_pretrained(folder / "model")
    (folder / "rows.jsonl").write_text("".join(f"{json.dumps(row)}\n" for row in ROWS))


def write_yaml(path, **values):
    path.write_text(yaml.safe_dump(values))
    return path


def assert_took_local_steps(run, *command, folder, **variables):
    shutil.rmtree(folder / "out")
    output, history = run(*command, LOCO_LOCAL_STEPS=3, **variables), history_in(folder / "out")
    assert "every 3 local steps" in output and "between two rounds" not in output
    assert history[-1]["loco/rounds"] == STEPS // 3 and history[-1]["loss"] < history[0]["loss"] - 0.2


@pytest.mark.parametrize(("source", "wrapper"), list(zip(SOURCES, ["DDP", "FSDP2"], strict=True)))
def test_axolotl(installed, source, wrapper, tmp_path):
    run = installed("axolotl", source)
    settings = {
        "base_model": "./model",
        "datasets": [{"path": "rows.jsonl", "ds_type": "json", "type": "alpaca"}],
        "output_dir": "out",
        "sequence_len": 256,
        "micro_batch_size": 2,
        "max_steps": STEPS,
        "save_steps": STEPS,
        "logging_steps": 1,
        "warmup_steps": 0,
        "learning_rate": 0.01,
        "optimizer": "adamw_torch",
        "bf16": False,
        "dataset_num_proc": 1,
        "plugins": ["loco_hf.integrations.axolotl.LoCoPlugin", "axolotl_on_cpu.OnCpu"],
    }
    if wrapper == "FSDP2":
        settings.update(fsdp_version=2, fsdp_config=FSDP2)
    shutil.copy(PROGRAMS / "axolotl_on_cpu.py", tmp_path)
    config = write_yaml(tmp_path / "run.yaml", **settings, loco={"bits": 8, "reset_interval": None})
    command = ["axolotl", "train", config, "--launcher", "torchrun", "--", *two_processes()]
    output = run(*command, LOCO_BITS=2, LOCO_RESET_INTERVAL=2)
    history = history_in(tmp_path / "out")
    assert_learned_and_saved_bytes(output, history, wrapper, bits=8)
    assert history[-1]["loco/resets"] == 0, "a null in the section must win over the variable too"
    assert len(list(tmp_path.glob("out/checkpoint-*/loco/rank-*"))) == 2

    if wrapper == "DDP":
        assert_took_local_steps(run, *command, folder=tmp_path)
        config = write_yaml(tmp_path / "bad.yaml", **settings, loco={"bit": 8})
        assert "Did you mean `bits`?" in run("python", "-m", "axolotl.cli.train", config, expect=1)


@pytest.mark.parametrize("source", SOURCES)
def test_swift(installed, source, tmp_path):
    run = installed("swift", source)
    plugin = run("python", "-m", "loco_hf.integrations.ms_swift").strip()
    options = flags(
        **TRAINING,
        model="./model",
        model_type="llama",
        template="default",
        dataset="rows.jsonl",
        tuner_type="full",
        torch_dtype="float32",
        use_cpu=True,
        ddp_backend="gloo",
        gradient_accumulation_steps=1,
        dataloader_num_workers=0,
        check_model=False,
        output_dir="out",
    )
    command = ["swift", "sft", "--external_plugins", plugin, "--callbacks", "loco", *options]
    output = run(*command, NPROC_PER_NODE=2, MASTER_PORT=free_port(), LOCO_BITS=8)
    assert_learned_and_saved_bytes(output, history_in(tmp_path / "out"), "DDP", bits=8)
    assert len(list(tmp_path.glob("out/*/checkpoint-*/loco/rank-*"))) == 2
    if source == SOURCES[0]:
        assert_took_local_steps(run, *command, folder=tmp_path, NPROC_PER_NODE=2, MASTER_PORT=free_port())


@pytest.mark.parametrize("source", SOURCES)
def test_llamafactory(installed, source, tmp_path):
    run = installed("llamafactory", source)
    (tmp_path / "dataset_info.json").write_text(json.dumps({"rows": {"file_name": "rows.jsonl"}}))
    config = write_yaml(
        tmp_path / "run.yaml",
        **TRAINING,
        model_name_or_path="./model",
        stage="sft",
        do_train=True,
        finetuning_type="full",
        dataset="rows",
        dataset_dir=".",
        template="default",
        gradient_accumulation_steps=1,
        use_cpu=True,
        output_dir="out",
    )
    output = run("torchrun", *two_processes(), "-m", "loco_hf.run", "-m", "llamafactory.launcher", config)
    assert_learned_and_saved_bytes(output, history_in(tmp_path / "out"), "DDP")


@pytest.mark.parametrize(("source", "wrapper"), list(zip(SOURCES, ["DDP", "FSDP2"], strict=True)))
def test_trl(installed, source, wrapper, tmp_path):
    run = installed("trl", source)
    (tmp_path / "data").mkdir()
    texts = [{"text": f"{row['instruction']} {row['output']}"} for row in ROWS]
    (tmp_path / "data/train.json").write_text(json.dumps(texts))
    options = flags(
        **TRAINING, model_name_or_path="./model", dataset_name="./data", output_dir="out", use_cpu=True
    )
    if wrapper == "DDP":
        launcher = ["torchrun", *two_processes()]
    else:
        processes = flags(num_processes=2, main_process_ip="127.0.0.1", main_process_port=free_port())
        launcher = ["accelerate", "launch", "--use_fsdp", "--fsdp_version", "2", *processes]
        launcher += flags(
            fsdp_auto_wrap_policy="TRANSFORMER_BASED_WRAP", fsdp_cpu_ram_efficient_loading=False
        )
    command = [*launcher, "-m", "loco_hf.run", "-m", "trl.scripts.sft", *options]
    assert_learned_and_saved_bytes(run(*command), history_in(tmp_path / "out"), wrapper)
    if wrapper == "DDP":
        assert_took_local_steps(run, *command, folder=tmp_path)


@pytest.mark.parametrize(
    ("source", "package"), list(zip(SOURCES, ["lightning.pytorch", "pytorch_lightning"], strict=True))
)
def test_lightning(installed, source, package, tmp_path):
    run = installed("lightning", source)
    output = run("torchrun", *two_processes(), PROGRAMS / "lightning_fits.py", package)
    for wrapper in ("DDP", "FSDP2"):
        history = json.loads((tmp_path / f"{wrapper}.json").read_text())
        assert_learned_and_saved_bytes(
            output.partition(f"### {wrapper}")[2].partition("###")[0], history, wrapper
        )
    assert output.count("starts from zero error") == 2, (
        "once a wrapper, for the state that the program deletes"
    )
