import fcntl
import os
import pty
import re
import struct
import termios
import threading

import pytest

from loco_hf.cli.train.messages import summary
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training import pauses
from tests.runs import shrunk
from tests.runs.training.test_worker import train
from tests.workers import run_ranks

STEP = r"step [1-4]/4  loss  \d\.\d{4} [ \d,]{10} tokens/s  traffic saved [34]\d%"


@pytest.fixture
def options(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_DATASETS_CACHE", str(tmp_path / "cache"))
    return [*shrunk.overrides("smollm2/gsm8k", tmp_path), "--disable_tqdm=false"]


def train_with_long_pauses(options):
    pauses.LONG_SECONDS = 0
    train("smollm2/gsm8k", options)


def test_off_a_terminal_there_are_only_lines_and_pauses_are_named(options):
    first, second = run_ranks(train_with_long_pauses, options, join=False).output
    assert len(re.findall(f"(?m)^{STEP}$", first)) == 4
    assert re.findall(r"(?m)^step (\d)/4  held-out loss \d\.\d{4}$", first) == ["0", "4"]
    assert not re.search(r"%\||\x1b|\{'loss|it/s|examples/s", first + second) and "step " not in second
    for what in (
        "Loading the model",
        "Measuring the held-out loss",
        "Saving checkpoint-2",
        "Saving the model",
    ):
        assert f"{what}..." in first


def train_and_summarize(options):
    print(summary(train("smollm2/gsm8k", options), load_recipe("smollm2/gsm8k", options)))


@pytest.mark.parametrize(
    ("extra", "least", "most", "advice"),
    [
        ("--lora.r=32", 10, 25, "frozen weights. --loco.weight_bits 4 sends them only once"),
        pytest.param(
            "--lora=false", 30, 45, "weights. --loco.weight_bits 4 compresses", marks=pytest.mark.slow
        ),
        pytest.param("--lora.r=32 --loco.weight_bits=4", 50, 100, None, marks=pytest.mark.slow),
        pytest.param("--lora.r=32 --fsdp=false", 70, 90, None, marks=pytest.mark.slow),
    ],
)
def test_the_saving_is_of_all_traffic_and_comes_with_the_setting_that_saves_more(
    extra, least, most, advice, options
):
    printed = run_ranks(
        train_and_summarize, [*options, "--save_strategy=no", *extra.split()], join=False
    ).output[0]
    in_the_log, in_the_summary = map(float, re.findall(r"traffic saved +([-\d.]+)%", printed)[-2:])
    assert least < in_the_log < most and least < in_the_summary < most, printed
    assert printed.count("Most of the remaining traffic") == 2 * bool(advice) and (advice or "") in printed


def train_on_a_terminal(options):
    ours, theirs = pty.openpty()
    fcntl.ioctl(theirs, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
    chunks = []

    def read():
        while b"END" not in b"".join(chunks):
            chunks.append(os.read(ours, 65536))

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    for stream in (1, 2):
        os.dup2(theirs, stream)
    train("smollm2/gsm8k", options)
    print("END", flush=True)
    reader.join()
    return b"".join(chunks).decode()


def test_on_a_terminal_there_is_one_bar(options):
    first, second = run_ranks(train_on_a_terminal, options, join=False)
    training = first[first.index("LoCo: attached") :]
    bars = [line for line in re.split(r"[\r\n]", training) if "%|" in line]
    assert bars and all(re.search(r"\| [0-4]/4 \[", bar) for bar in bars)
    assert any("Saving checkpoint-2" in bar for bar in bars)
    assert len(re.findall(STEP, training)) == 4 and "\x1b[A" not in training and "%|" not in second
