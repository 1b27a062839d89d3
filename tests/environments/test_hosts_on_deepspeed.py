"""Each host trainer under its own DeepSpeed release, on two hosts whose link the kernel counts: `make test-hosts`."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import pytest
from safetensors.torch import load_file

from benchmarks.speed.network import INTERFACE
from tests.environments import hosts as trainers
from tests.environments.installing import as_a_user, install_changing_nothing
from tests.environments.launch import PROGRAMS, STEPS, flags, launch
from tests.links import bits_per_value, hosts_or_skip

pytestmark = [pytest.mark.timeout(1800), pytest.mark.parametrize("stage", [2, 3])]

LEARNING_RATE = 0.001
MOST_BITS = 8.9
PORT = 29500


@dataclass
class Cluster:
    """Two hosts with one rank each, which share a folder and a trainer's environment."""

    environment: Path
    folder: Path
    stage: int
    hosts: tuple
    parameters: int

    def torchrun(self, rank):
        """torchrun's options on one host."""
        address = self.hosts[0].address
        return flags(nnodes=2, node_rank=rank, nproc_per_node=1, master_addr=address, master_port=PORT)

    def settings(self):
        """What a Trainer needs to use DeepSpeed."""
        automatic = ("train_batch_size", "train_micro_batch_size_per_gpu", "gradient_accumulation_steps")
        zero = {"stage": self.stage, "reduce_bucket_size": "auto"}
        if self.stage == 3:
            zero["stage3_gather_16bit_weights_on_model_save"] = True
        config = {**dict.fromkeys(automatic, "auto"), "gradient_clipping": "auto", "zero_optimization": zero}
        (self.folder / "zero.json").write_text(json.dumps(config))
        return {"deepspeed": "zero.json", "learning_rate": LEARNING_RATE, "gradient_accumulation_steps": 2}

    def run(self, *command, **variables):
        return launch(command, self.folder, **{**as_a_user(self.environment), **variables})

    def train_and_check(self, command_for, **variables):
        """Run `command_for(rank)` on both hosts at once."""

        def on_host(rank):
            shared = {
                "PYTHONPATH": PROGRAMS / "deepspeed_on_cpu",
                "DS_ACCELERATOR": "cpu",
                "GLOO_SOCKET_IFNAME": INTERFACE,
                "MASTER_ADDR": self.hosts[0].address,
                "NODE_RANK": rank,
                "LOCO_WEIGHT_BITS": 4,
            }
            return self.hosts[rank].call(lambda: self.run(*command_for(rank), **shared, **variables))

        with ThreadPoolExecutor(2) as pool:
            output, _ = pool.map(on_host, range(2))
        assert output.count(f"LoCo: attached to DeepSpeed ZeRO-{self.stage} on 2 nodes") == 1, output
        assert "did nothing" not in output and "has not been tested" not in output, output
        self._check_saved()
        steps = [json.loads((self.folder / f"steps-{rank}.json").read_text()) for rank in range(2)]
        bits = [self._bits_of(each) for each in steps]
        if (self.environment.name, self.stage) == ("trl", 3) and MOST_BITS < max(bits) < MOST_BITS + 0.03:
            pytest.xfail(f"{max(bits):.2f} bits, with the small collectives of TRL's logging")
        assert all(8.4 < each <= MOST_BITS for each in bits), bits

    def _bits_of(self, steps):
        """Check that one host has trained, and return the bits that it sent for each parameter and step."""
        assert len(steps) == STEPS
        assert steps[-1]["loss"] < steps[0]["loss"] * 0.9
        # The first steps also carry the self-check's sample, and the weights in full.
        bits = bits_per_value(steps[-1]["bytes_sent"] - steps[-3]["bytes_sent"], self.parameters) / 2
        print(f"{self.environment.name}, ZeRO-{self.stage}: {bits:.2f} bits a parameter and step")
        return bits

    def _check_saved(self):
        assert len(list(self.folder.glob("out/**/loco/rank-*"))) == 2
        initial = load_file(self.folder / "model/model.safetensors")
        saved = load_file(min(self.folder.glob("out/**/model.safetensors"), key=lambda path: len(path.parts)))
        for name, before in initial.items():
            moved = (saved[name].float() - before).abs().max()
            assert moved < 3 * STEPS * LEARNING_RATE and (moved > 0 or "norm" in name), name


@pytest.fixture(scope="module")
def environments_with_recipes():
    return set()


@pytest.fixture
def cluster(request, stage, tmp_path, environments_with_recipes):
    """The cluster for the trainer that the test is named after, with the `recipes` extra beside its pins."""
    environment = request.config.getoption("--environments") / request.function.__name__.removeprefix("test_")
    if environment not in environments_with_recipes:
        install_changing_nothing(environment, "wheel", tmp_path, extra="recipes")
        environments_with_recipes.add(environment)
    with hosts_or_skip() as hosts:
        # Wide enough that headers and logged figures are a small part of the traffic.
        yield Cluster(environment, tmp_path, stage, hosts, trainers.write_model_and_data(tmp_path, width=256))


def test_trl(cluster):
    program = trainers.trl_program(cluster.folder, **cluster.settings(), bf16=False)
    cluster.train_and_check(lambda rank: ["torchrun", *cluster.torchrun(rank), *program])


def test_llamafactory(cluster):
    program = trainers.llamafactory_program(cluster.folder, **cluster.settings())
    cluster.train_and_check(lambda rank: ["torchrun", *cluster.torchrun(rank), *program])


def test_swift(cluster):
    command = trainers.swift_command(
        cluster.run, **cluster.settings(), add_version=False, fp16=False, bf16=False
    )
    cluster.train_and_check(lambda rank: command, NNODES=2, NPROC_PER_NODE=1, MASTER_PORT=PORT)


def test_axolotl(cluster):
    settings = trainers.axolotl_settings(cluster.folder, **cluster.settings())
    config = trainers.write_yaml(cluster.folder / "run.yaml", **settings)
    cluster.train_and_check(
        lambda rank: ["axolotl", "train", config, "--launcher", "torchrun", "--", *cluster.torchrun(rank)]
    )


def test_openrlhf(cluster):
    settings = {
        "model.model_name_or_path": "./model",
        "data.dataset": "rows.jsonl",
        "data.input_key": "instruction",
        "data.output_key": "output",
        "data.max_samples": 8 * STEPS,
        "train.max_epochs": 1,
        "train.batch_size": 8,
        "train.micro_batch_size": 2,
        "adam.lr": LEARNING_RATE,
        "ds.zero_stage": cluster.stage,
        "ds.attn_implementation": "eager",
        "ckpt.output_dir": "out",
        "ckpt.path": "out/checkpoints",
        "ckpt.save_steps": STEPS,
    }
    program = ["-m", "loco_hf.run", "-m", "openrlhf.cli.train_sft", *flags(**settings)]
    cluster.train_and_check(lambda rank: ["torchrun", *cluster.torchrun(rank), *program])
