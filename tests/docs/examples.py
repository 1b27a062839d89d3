"""Every example in the README and the guides, under a piece of its text: how it runs, or why it cannot."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import pytest

from tests.docs import pages, snippets
from tests.docs.parsing import parse
from tests.docs.running import furnish, furnish_runs, run_command
from tests.workers import run_ranks


@dataclass(frozen=True)
class Runs:
    """It must print `prints`, in which `...` is any text, and all that its page shows.

    A Python snippet runs on two nodes, `inside` a function of `snippets.py`.
    """

    prints: str = ""
    inside: Callable | None = None
    frameworks: bool = False
    """It runs under `make test-frameworks`."""


@dataclass(frozen=True)
class Parsed:
    reason: str


TRAINED = "attached to FSDP2 ... Trained 2 steps"
ATTACHED = "LoCo: attached to FSDP2 on 2 ranks"
IN_CONFIG_TESTS = Parsed("tests/examples/test_configs.py runs each config, on fewer ranks.")
IN_HOSTS = Parsed("It needs an environment of its own; `make test-hosts` runs the like.")

EXAMPLES = {
    "README.md": {
        "add_callback": Runs("attached to FSDP2 on 2 nodes ... 4-bit weight changes", snippets.before_train),
        "pip install": Parsed("It needs a package index; `make test-stacks` installs the package."),
        "loco doctor": Runs("Passed all checks ... Setting under FSDP2"),
        "make demo": Runs(TRAINED),
        "make test": Parsed("It is what runs this test."),
    },
    "docs/guides/slow-nodes.md": {
        "loco_hf.doctor": Runs("Between nodes: ... Passed all checks ... Setting under FSDP2"),
        "loco plan": Runs(),
        "loco_hf.run": Runs("'loco/compression_ratio'"),
    },
    "docs/guides/planning.md": {
        "--gpus-per-node": Runs(),
        "--accumulation 1": Runs(),
        "--script": Runs(),
    },
    "docs/guides/usage.md": {
        "torchrun": Runs(ATTACHED),
        "add_callback": Runs("attached to FSDP2", snippets.before_train),
        "--config_file": IN_CONFIG_TESTS,
        "accelerate launch -m": Runs(ATTACHED),
        "deepspeed": Parsed("DeepSpeed's launcher starts one process without GPUs."),
        "LoCoPlugin": Runs("attached to DDP", snippets.accelerate_loop),
    },
    "docs/guides/clusters.md": {
        "loco_fsdp_multinode": IN_CONFIG_TESTS,
        "loco_hsdp.yaml": IN_CONFIG_TESTS,
        "--config loco_hsdp": IN_CONFIG_TESTS,
        "#SBATCH": Parsed("It needs a Slurm cluster."),
    },
    "docs/guides/saving.md": {
        "launch_to_score": Parsed("tests/examples/test_launch_to_score.py runs it."),
        "loco export": Parsed(
            "It needs a sharded checkpoint of a Hub model; the tests of `loco export` run the like."
        ),
    },
    "docs/guides/lost-nodes.md": {
        "add_callback": Runs("a new elastic run", snippets.elastic_trainer),
        "torchrun --nnodes": Parsed("tests/elastic/test_kills.py runs torchrun with these options."),
        "loco train": Parsed("tests/elastic/test_commands.py runs it on a smaller recipe."),
        "loco.batches": Runs("a new elastic run", snippets.elastic_loop),
        "TCPStore": Parsed(
            "It never ends; tests/elastic/test_kills.py hosts the rendezvous in the same way."
        ),
    },
    "docs/guides/local-steps.md": {
        "add_callback": Runs("every 16 local steps, which trades loss for time", snippets.before_local_steps),
        "loco.synchronize()": Runs("every 16 local steps", snippets.local_steps_loop),
    },
    "docs/guides/trainers.md": {
        "trl.scripts.sft": Runs("LoCo: attached to DDP ... 'loco/compression_ratio'"),
        "llamafactory": IN_HOSTS,
        "openrlhf": IN_HOSTS,
        "axolotl": IN_HOSTS,
        "swift sft": IN_HOSTS,
        "lightning": IN_HOSTS,
    },
    "docs/guides/deepspeed.md": {
        "install(engine)": Runs("attached to DeepSpeed", snippets.deepspeed_loop, frameworks=True),
    },
    "docs/guides/megatron.md": {
        "LoCoPlugin": Runs("attached to", snippets.megatron_loop, frameworks=True),
        "2 examples/megatron_gpt.py": Parsed("It needs GPUs; the next line runs the same script."),
        "megatron_on_cpu": Runs("step 40: loss", frameworks=True),
    },
    "docs/guides/training.md": {
        "SmolLM2": Parsed("test_recipe_reference.py compares its output, with the model from the Hub."),
        "--dry-run": Runs("The first example ... There is no recipe ... learning_rate:"),
        "--lora.r": Runs("There is no recipe ... Trained 2 steps"),
        "--resume_from_checkpoint": Runs("starts from the beginning ... Trained 2 steps"),
        "--baseline": Runs("uncompressed gradients ... Trained 2 steps ... -chats-baseline"),
        "--num_machines": Runs("on 2 nodes ... Trained 2 steps"),
    },
    "docs/guides/recipes.md": {
        "--max_steps 50": Runs(TRAINED),
        "--dry-run": Runs("model_name_or_path: meta-llama/Llama-2-7b-hf"),
        "--data mine.csv": Runs("from mine.csv ... 2-bit gradients ... saved in outputs/mine"),
        "extends:": Runs("from ...mine.csv ... 4-bit weight changes ... Trained 2 steps"),
        "--num_machines": Runs("on 2 nodes ... Trained 2 steps"),
        "dp_replicate_size": Runs("attached to FSDP2 (HSDP) ... Trained 2 steps"),
        "torchrun": Runs(TRAINED),
        "accelerate launch": Runs(TRAINED),
    },
    "docs/guides/data.md": {"--data tickets": Runs(), "--data.prompt_template": Runs()},
    "docs/guides/export.md": {
        "runs/mine": Runs(),
        "--base": Runs("Wrote a whole model"),
        "--dtype": Runs("Merging the adapter ... Wrote a whole model"),
        "--adapter-only": Runs("Wrote an adapter"),
    },
    "docs/guides/evaluation.md": {
        "runs/mine --data": Runs(),
        "--base": Runs("before training after training"),
        "piqa": Parsed("The tasks' data is on the Hub."),
        "--suite": Parsed("The tasks' data is on the Hub."),
        "gsm8k_local": Runs("strict-match ... Results: runs/mine/eval/"),
    },
    "docs/guides/report.md": {
        "loco report runs/mine": Runs(),
        "--output_dir runs/loco": Runs(TRAINED),
        "--baseline": Runs("uncompressed gradients ... Trained 2 steps"),
        "loco eval runs/loco": Runs("Results: runs/loco/eval/"),
        "loco eval runs/16-bit": Runs("Results: runs/16-bit/eval/"),
        "loco report runs/16-bit": Runs(
            "held-out loss against 16-bit ... compression ... speed against 16-bit ... test.jsonl: loss"
        ),
    },
}


def keys_of(page, example):
    return [key for key in EXAMPLES.get(pages.name(page), ()) if key in example.text]


def blocks(frameworks):
    """A test's parameter for each block, with its examples that run in that suite."""
    for page in pages.GUIDES:
        for line, examples in pages.blocks(page).items():
            listed = [
                (each, EXAMPLES[pages.name(page)][key]) for each in examples for key in keys_of(page, each)
            ]
            runs = [
                (each, how) for each, how in listed if isinstance(how, Runs) and how.frameworks == frameworks
            ]
            if runs:
                yield pytest.param(runs, id=f"{page.name}:{line}")


def run_block(runs, folder):
    """Run a block's examples in order, in one folder."""
    furnish(folder)
    if re.match("loco (export|eval|report)", runs[0][0].text):
        furnish_runs(folder)
    for example, how in runs:
        command = parse(example, folder)
        if how.inside:
            output = run_ranks(snippets.execute, how.inside, example.text, folder, per_node=1).output[0]
        else:
            output = run_command(command, folder)
        assert how.prints or example.shown
        for expected in (how.prints, example.shown):
            assert is_in(expected, output), f"{example.text}\nshould print\n{expected}\nbut printed\n{output}"


def is_in(expected, output):
    """White space and the ranks on a node may differ."""

    def plain(text):
        return re.sub(r"nodes of \d+ ranks", "nodes of N ranks", " ".join(text.split()))

    return re.search(
        ".*".join(re.escape(part.strip()) for part in plain(expected).split("...")), plain(output)
    )
