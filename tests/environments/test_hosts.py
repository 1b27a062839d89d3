"""Each host trainer at its own pins, in its own environment, under DDP and FSDP2: `make test-hosts`."""

import json
import shutil

import pytest

from tests.environments.hosts import (
    axolotl_settings,
    llamafactory_program,
    swift_command,
    trl_program,
    write_model_and_data,
    write_yaml,
)
from tests.environments.installing import SOURCES, as_a_user, install_changing_nothing
from tests.environments.launch import (
    PROGRAMS,
    STEPS,
    assert_learned_and_saved_bytes,
    flags,
    history_in,
    launch,
    two_processes,
)
from tests.ports import reserve_port

pytestmark = pytest.mark.timeout(1800)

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


def assert_took_local_steps(run, *command, folder, **variables):
    shutil.rmtree(folder / "out")
    output, history = run(*command, LOCO_LOCAL_STEPS=3, **variables), history_in(folder / "out")
    assert "every 3 local steps" in output and "between two rounds" not in output
    assert history[-1]["loco/rounds"] == STEPS // 3 and history[-1]["loss"] < history[0]["loss"] - 0.2


@pytest.mark.parametrize(("source", "wrapper"), list(zip(SOURCES, ["DDP", "FSDP2"], strict=True)))
def test_axolotl(installed, source, wrapper, tmp_path):
    run = installed("axolotl", source)
    settings = axolotl_settings(tmp_path)
    if wrapper == "FSDP2":
        settings.update(fsdp_version=2, fsdp_config=FSDP2)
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
    command = swift_command(run, ddp_backend="gloo")
    output = run(*command, NPROC_PER_NODE=2, MASTER_PORT=reserve_port(), LOCO_BITS=8)
    assert_learned_and_saved_bytes(output, history_in(tmp_path / "out"), "DDP", bits=8)
    assert len(list(tmp_path.glob("out/*/checkpoint-*/loco/rank-*"))) == 2
    if source == SOURCES[0]:
        assert_took_local_steps(run, *command, folder=tmp_path, NPROC_PER_NODE=2, MASTER_PORT=reserve_port())


@pytest.mark.parametrize("source", SOURCES)
def test_llamafactory(installed, source, tmp_path):
    run = installed("llamafactory", source)
    output = run("torchrun", *two_processes(), *llamafactory_program(tmp_path))
    assert_learned_and_saved_bytes(output, history_in(tmp_path / "out"), "DDP")


@pytest.mark.parametrize(("source", "wrapper"), list(zip(SOURCES, ["DDP", "FSDP2"], strict=True)))
def test_trl(installed, source, wrapper, tmp_path):
    run = installed("trl", source)
    if wrapper == "DDP":
        launcher = ["torchrun", *two_processes()]
    else:
        processes = flags(num_processes=2, main_process_ip="127.0.0.1", main_process_port=reserve_port())
        launcher = ["accelerate", "launch", "--use_fsdp", "--fsdp_version", "2", *processes]
        launcher += flags(
            fsdp_auto_wrap_policy="TRANSFORMER_BASED_WRAP", fsdp_cpu_ram_efficient_loading=False
        )
    command = [*launcher, *trl_program(tmp_path)]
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
