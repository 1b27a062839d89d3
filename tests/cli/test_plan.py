import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from loco_hf.cli import main
from loco_hf.runs.cost.modes import MODES

SLOW_CLUSTER = "7B --nodes 4 --bandwidth 25Gbit --tokens 4096"
AT_10_GBIT = "8B --nodes 4 --gpus-per-node 8 --bandwidth 10Gbit --tokens 4096"


def plan(capsys, arguments):
    assert main(["plan", *arguments.split()]) == 0
    return " ".join(capsys.readouterr().out.split())


def as_json(capsys, arguments):
    return json.loads(plan(capsys, f"{arguments} --json"), parse_constant=pytest.fail)


def named(setup):
    return tuple(setup[key] for key in ("nodes", "sharding", "accumulation", "mode"))


def test_a_slow_network_gains(capsys):
    text = plan(capsys, SLOW_CLUSTER)
    assert text.startswith("A projection")
    assert "off 31.5 GB 0 B" in text
    assert "weight_bits=4 5.66 GB 2.67 GB" in text
    assert "LoCo should help" in text and "Use weight_bits=4" in text
    assert f"held-out loss by {MODES['weight_bits=4'].loss_under('full')}" in text


def test_one_node_without_loco_beats_four_on_a_slow_link(capsys):
    result = as_json(capsys, AT_10_GBIT)
    best = result["recommended"]
    assert named(best) == (1, "no-reshard", 4, "stock") and best["global_batch_tokens"] == 32 * 4096
    assert best["tokens_per_second"] > 24_000 > result["projected"]["weight_bits=4"]["tokens_per_second"]
    assert result["verdict"].startswith("Leave LoCo off. Train on only 1 of the 4 nodes.")
    assert "LOCO_" not in result["launch"]["command"] and "loco_hf" not in result["launch"]["command"]


def test_what_it_promises_for_a_larger_batch_or_a_higher_loss_is_what_it_then_recommends(capsys):
    for job, option in (
        (AT_10_GBIT, "--accumulation 4"),
        (AT_10_GBIT.replace("8B", "1B"), "--max-loss 1.65%"),
    ):
        before, after = as_json(capsys, job), as_json(capsys, f"{job} {option}")
        ratio = after["recommended"]["tokens_per_second"] / before["recommended"]["tokens_per_second"]
        assert re.search(rf"is {ratio:.2f}x as fast[ ,a-zA-Z]*: plan again with {option}", before["verdict"])
        assert after["recommended"]["mode"] != "stock"


def test_lora_is_compared_with_ddp_without_loco(capsys):
    result = as_json(capsys, f"{AT_10_GBIT} --trainable 20M")
    assert named(result["recommended"]) == (4, "ddp", 1, "stock")
    assert result["verdict"].startswith("Leave LoCo off. Use DDP on 4 nodes")
    assert "23.7" not in plan(capsys, f"{AT_10_GBIT} --trainable 20M")
    assert as_json(capsys, f"{AT_10_GBIT} --trainable 20M --min-gain 0")["recommended"]["mode"] == "default"


@pytest.mark.parametrize("sharding", ["hsdp", "ddp", "optimizer"])
def test_no_mode_is_advised_or_given_a_loss_where_it_was_not_measured(capsys, sharding):
    result = as_json(capsys, f"{AT_10_GBIT} --gpu-memory 400GB --sharding {sharding} --max-loss 100%")
    assert result["advised"] == ("stock" if sharding == "optimizer" else "default")
    assert result["projected"]["bits=1"]["loss"] is None
    assert ("has not been measured under this sharding" in result["verdict"]) == (sharding == "optimizer")


def test_the_gain_is_over_the_best_setup_without_loco(capsys):
    result = as_json(capsys, SLOW_CLUSTER)
    ours, other = result["recommended"], result["best_without_loco"]
    assert named(other) == (1, "optimizer", 4, "stock")
    assert (
        f"{ours['tokens_per_second'] / other['tokens_per_second']:.2f}x the best setup" in result["verdict"]
    )


def test_a_timed_step_is_ranked_with_or_without_its_tokens(capsys):
    job = "7B --nodes 4 --bandwidth 25Gbit --compute 2s"
    bare, counted = (as_json(capsys, job + more)["recommended"] for more in ("", " --tokens 1000"))
    assert named(bare) == named(counted) and bare["tokens_per_second"] is None
    assert counted["tokens_per_second"] == pytest.approx(1000 * bare["micro_batches_per_second"])
    assert "micro-batches a second" in plan(capsys, job)


def test_the_released_json_keys_are_kept(capsys):
    result = as_json(capsys, SLOW_CLUSTER)
    keys = "version job cluster runtime projected local_steps advised verdict"
    assert set(result) >= set(keys.split())
    figures = (
        "gradient_bytes weight_bytes extra_memory compute_seconds codec_seconds waiting_seconds total_memory"
    )
    figures += " fits sum_left_out bytes_sent step_seconds speedup loss"
    assert set(result["projected"][result["advised"]]) >= set(figures.split())
    assert result["projected"]["weight_bits=4"]["speedup"] == pytest.approx(4.68, abs=0.005)


def test_the_reference_lists_every_option_and_json_key(capsys):
    page = (Path(__file__).parents[2] / "docs/reference/planning.md").read_text(encoding="utf-8")
    names = list(as_json(capsys, SLOW_CLUSTER))
    with pytest.raises(SystemExit):
        main(["plan", "--help"])
    options = re.findall(r"^  (--[\w-]+)", capsys.readouterr().out, re.MULTILINE)
    assert len(options) > 20 and [name for name in names + options if f"`{name}`" not in page] == []


@pytest.mark.parametrize(
    ("arguments", "advised", "said"),
    [
        ("70B --in-node-bandwidth 20GB/s", None, "it fits 24 such GPUs"),
        ("7B --sharding ddp", None, "Use FSDP2 without resharding on 1 node"),
        ("70B --nodes 4 --bandwidth 25Gbit --accumulation 2", None, "2 and sync_each_batch"),
        ("7B --gpu-memory 8GB", None, "a smaller --reserve"),
        (
            "70B --nodes 4 --bandwidth 25Gbit",
            "weight_bits=8",
            "With weight_bits=4 the job would need about 83.1 GB",
        ),
        ("70B --nodes 4 --bandwidth 25Gbit --gpu-memory 141GB", "weight_bits=4", "use weight_bits=4"),
        ("70B --nodes 4 --bandwidth 25Gbit --optimizer adafactor", "weight_bits=4", "use weight_bits=4"),
        ("70B --nodes 4 --bandwidth 25Gbit --reserve 30GB", "stock", "none of its modes both fits"),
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
        ("7B", "Give --tokens"),
        ("7B --compute 1 --max-loss 0.5", "such as 2%"),
        ("7B --compute 1 --min-gain nan%", "such as 2%"),
        ("7B --compute 1 --script=a\x1b[2J", "not a file name"),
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
