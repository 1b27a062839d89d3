import json
import subprocess
import sys
from pathlib import Path

import pytest

from loco_hf.cli import main
from loco_hf.runs.cost.modes import MODES

SLOW_CLUSTER = "7B --nodes 4 --bandwidth 25Gbit --tokens 4096"


def plan(capsys, arguments):
    assert main(["plan", *arguments.split()]) == 0
    return " ".join(capsys.readouterr().out.split())


def test_a_slow_network_gains(capsys):
    text = plan(capsys, SLOW_CLUSTER)
    assert text.startswith("A projection")
    assert "stock 31.5 GB 0 B" in text
    assert "weight_bits=4 5.58 GB 2.65 GB" in text
    assert "LoCo should help" in text and "Use weight_bits=4" in text
    assert f"held-out loss by {MODES['weight_bits=4'].loss}" in text


def test_the_documented_example_is_current(capsys):
    page = (Path(__file__).parents[2] / "docs/reference/planning.md").read_text(encoding="utf-8")
    command, shown = page.split("$ loco plan ")[1].split("```")[0].split("\n", 1)
    assert plan(capsys, command).startswith(" ".join(shown.split()))


@pytest.mark.parametrize(
    ("arguments", "advised", "said"),
    [
        ("70B --in-node-bandwidth 20GB/s", None, "it fits 24 such GPUs"),
        ("7B --sharding ddp", None, "try --sharding full"),
        ("70B --accumulation 2", None, "try --sync-each-batch"),
        ("7B --gpu-memory 8GB", None, "a smaller --reserve"),
        (
            "70B --nodes 4 --bandwidth 25Gbit",
            "weight_bits=8",
            "With weight_bits=4 the job would need about 82.4 GB",
        ),
        ("70B --nodes 4 --bandwidth 25Gbit --gpu-memory 141GB", "weight_bits=4", "Use weight_bits=4"),
        ("70B --nodes 4 --bandwidth 25Gbit --optimizer adafactor", "weight_bits=4", "Use weight_bits=4"),
        ("70B --nodes 4 --bandwidth 25Gbit --reserve 30GB", "stock", "no mode that fits"),
        (
            "70B --nodes 4 --bandwidth 25Gbit --accumulation 8 --sync-each-batch",
            "weight_bits=8",
            "each is exchanged",
        ),
    ],
)
def test_it_advises_only_what_fits(capsys, arguments, advised, said):
    result = json.loads(plan(capsys, f"{arguments} --tokens 4096 --json"))
    assert result["advised"] == advised and said in result["verdict"]


@pytest.mark.parametrize(
    "arguments",
    [
        "7B --tokens 4096",
        "7B --tokens 4096 --sharding ddp",
        "7B --compute 1s --gpus-per-node 1",
        "7B --trainable 20M --sharding ddp --nodes 2 --bandwidth 100Gbit --tokens 4096",
    ],
)
def test_it_says_when_loco_will_not_help(capsys, arguments):
    assert "LoCo will not help" in plan(capsys, arguments)


@pytest.mark.parametrize(
    "spelling",
    [
        "--tflops 150T",
        "--tflops 0.15PFLOPS",
        "--bandwidth 25GbE",
        "--gpus_per_node 8",
        "--gpu_memory 80gb",
        "--gpu-memory 80G",
        "--in_node_bandwidth=200GB/s",
    ],
)
def test_options_as_people_spell_them(capsys, spelling):
    assert plan(capsys, f"{SLOW_CLUSTER} {spelling}") == plan(capsys, SLOW_CLUSTER)


def test_it_says_up_to_which_rate_local_steps_pay(capsys):
    def trade(link):
        text = plan(capsys, f"1B --nodes 2 --tokens 4096 --json {link}")
        return json.loads(text, parse_constant=pytest.fail)["local_steps"]

    slow = trade("--bandwidth 1Gbit")
    assert "trades loss for time" in slow["text"] and slow["gain_to_equal_loss"] > 2
    at_the_limit = trade(f"--bandwidth {slow['pays_below']}B/s")
    assert at_the_limit["gain_to_equal_loss"] == pytest.approx(1, abs=0.01)
    assert "so not here" in trade("--bandwidth 400Gbit")["text"]
    assert "at any rate" in trade("--bandwidth 400Gbit --latency 100ms")["text"]
    assert "local_steps" not in plan(capsys, "70B --nodes 8 --bandwidth 1Gbit --tokens 4096")


def test_json_and_accumulation(capsys):
    result = json.loads(plan(capsys, SLOW_CLUSTER + " --sharding ddp --accumulation 2 --overlap 0 --json"))
    assert result["job"]["compute_seconds"] == pytest.approx(6 * 7e9 * 8192 / 150e12)
    assert list(result["projected"]) == ["stock", "default", "bits=2", "bits=1"]
    assert result["projected"]["stock"]["waiting_seconds"] == pytest.approx(21e9 / (25e9 / 8 * 0.9))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("7B --nodes 2 --compute 1", "need --bandwidth"),
        ("7B --bandwidth 1Gbit --compute 1", "there is one node"),
        ("7B --nodes 2 --bandwidth 100 --compute 1", "with its unit"),
        ("7B --nodes 2 --bandwidth 1Gbit --latency 40 --compute 1", "such as 40ms"),
        ("7B --latency 40ms --compute 1", "there is one node"),
        ("7 --compute 1", "Add the unit"),
        ("8x7B --compute 1", "config.json or Hub id; or its total, such as 47B"),
        ("7B --tokens 1 --tflops 1.5e14", "in TFLOPS"),
        ("7B --compute 1 --codec-speed 100", "Add the unit"),
        ("7B --compute 1 --nodse 2", "Did you mean `--nodes`"),
        ("7B --compute 1 --gpu-memory 80", "such as 80GB"),
        ("7B --compute 1 --nodes 0", "from 1"),
        ("7B --compute 1 --trainable 8B", "exceed"),
        ("7B --compute 1 --sharding hsdp", "one replica"),
        ("7B --compute 1 --overlap nan", "from 0 to 1"),
    ],
)
def test_bad_input_names_its_cause(capsys, arguments, message):
    try:
        status = main(["plan", *arguments.split()])
    except SystemExit as stop:
        status = stop.code
    assert status and message in capsys.readouterr().err


def test_planning_imports_nothing_slow():
    script = f"import sys; from loco_hf.cli import main; main({['plan', *SLOW_CLUSTER.split()]}); "
    script += "assert not {'torch', 'transformers', 'numpy'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, timeout=60)
