"""Launching real programs on two processes, as a user would, with nothing that reaches out."""

import json
import os
import signal
import subprocess
from pathlib import Path

import pytest

from tests.ports import reserve_port

PROGRAMS = Path(__file__).parent / "programs"
STEPS = 6
OFFLINE = {
    "HF_HUB_OFFLINE": "1",
    "HF_DATASETS_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_HUB_DISABLE_UPDATE_CHECK": "1",
    "DO_NOT_TRACK": "1",
    "AXOLOTL_DO_NOT_TRACK": "1",
    "GRADIO_ANALYTICS_ENABLED": "False",
    "WANDB_MODE": "disabled",
    # Else ms-swift asks ModelScope whether its model is the latest.
    "USE_HF": "1",
    "GLOO_SOCKET_IFNAME": "lo",
    "MASTER_ADDR": "127.0.0.1",
}
TRAINING = {
    "max_steps": STEPS,
    "learning_rate": 0.01,
    "per_device_train_batch_size": 2,
    "logging_steps": 1,
    "report_to": "none",
}


def flags(**values):
    return [part for name, value in values.items() for part in (f"--{name}", str(value))]


def two_processes():
    """torchrun's options."""
    return flags(nproc_per_node=2, master_addr="127.0.0.1", master_port=reserve_port())


def launch(command, folder, expect=0, timeout=800, **variables):
    """What `command` printed. A variable set to None is unset."""
    environ = {
        **os.environ,
        **OFFLINE,
        "HF_HOME": folder / "hub",
        "MODELSCOPE_CACHE": folder / "hub",
        **variables,
    }
    process = subprocess.Popen(
        [str(part) for part in command],
        cwd=folder,
        env={name: str(value) for name, value in environ.items() if value is not None},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )
    try:
        output, _ = process.communicate(timeout=timeout)
    except BaseException:
        # torchrun ends its workers on this signal.
        os.killpg(process.pid, signal.SIGTERM)
        raise
    (folder / f"output-{process.pid}.txt").write_text(output)
    if process.returncode != expect:
        pytest.fail(
            f"{command} ended with code {process.returncode}\n{output.partition('multiprocessing/api.py')[0][-8000:]}",
            pytrace=False,
        )
    return output


def history_in(folder):
    """The training steps that the Trainer logged, from its latest state under `folder`."""
    states = [json.loads(path.read_text()) for path in folder.rglob("trainer_state.json")]
    return [
        entry
        for entry in max(states, key=lambda state: state["global_step"])["log_history"]
        if "loss" in entry
    ]


def assert_learned_and_saved_bytes(output, history, wrapper, bits=4):
    assert output.count(f"LoCo: attached to {wrapper} on 2 ranks, sending {bits}-bit gradients") == 1, output
    assert len(history) == STEPS
    assert history[-1]["loss"] < history[0]["loss"] - 0.2
    assert history[-1]["loco/bytes_sent"] > history[0]["loco/bytes_sent"] > 0
    assert 0.9 * 16 / (bits + 0.25) < history[-1]["loco/compression_ratio"] < 16 / bits
    first, last = history[0], history[-1]
    print(f"{wrapper}: loss {first['loss']:.2f} to {last['loss']:.2f}, {last['loco/compression_ratio']:.2f}x")


def train_plain_program(python, folder, **variables):
    """An unedited program, under FSDP2 and the launcher."""
    options = flags(
        **TRAINING, output_dir=folder / "out", fsdp="full_shard auto_wrap", fsdp_config='{"version": 2}'
    )
    torchrun = [python, "-m", "torch.distributed.run", *two_processes()]
    command = [*torchrun, "-m", "loco_hf.run", PROGRAMS / "plain_trainer.py", *options]
    # Transformers 4 reads the version from here alone.
    output = launch(command, folder, FSDP_VERSION=2, LOCO_BITS=8, **variables)
    assert_learned_and_saved_bytes(output, history_in(folder), "FSDP2", bits=8)
    assert "did nothing" not in output
