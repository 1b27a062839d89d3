import dataclasses
import functools
import re

import pytest
from transformers import AutoConfig

from loco_hf import LoCoConfig
from loco_hf.runs.cost import RUNTIMES, Cluster, Job, predict
from loco_hf.runs.cost.inputs import ModelSize, model_size
from loco_hf.runs.cost.job import OPTIMIZERS
from loco_hf.runs.cost.memory import estimate, fewest_gpus
from loco_hf.runs.files.shipped import recipe_names, shipped_dir
from loco_hf.runs.recipe.resolve import load_recipe

DEFAULT = LoCoConfig()
NODE = Cluster(1, 8, 1e9, gpu_memory=80e9)
# Parameters and layers of the models on the Hub, which the tests cannot reach.
PUBLISHED = {
    "HuggingFaceTB/SmolLM2-135M-Instruct": (0.135e9, 30),
    "meta-llama/Llama-2-7b-hf": (6.74e9, 32),
    "meta-llama/Llama-2-13b-hf": (13.0e9, 40),
    "meta-llama/Llama-2-70b-hf": (69.0e9, 80),
    "mistralai/Mistral-7B-v0.1": (7.24e9, 32),
    "mistralai/Mixtral-8x7B-v0.1": (46.7e9, 32),
}
LORA_VALUES_A_RANK = 32 * 2 * (4096 + 4096)  # Llama-2-7B's query and value projections


@pytest.mark.parametrize(
    ("job", "gigabytes"),
    [
        ({}, 16 / 16 + 4 * 2 / 8),
        ({"optimizer_bytes": 0}, 8 / 16 + 1),
        ({"sharding": "no-reshard"}, 1 + 1 + 2),
        ({"accumulation": 2}, 1 + 1 + 2),
        ({"accumulation": 2, "sync_each_batch": True}, 1 + 1),
        ({"sharding": "hsdp"}, 16 / 8 + 1),
        ({"sharding": "optimizer"}, 2 + 2 + 16 / 16),
        ({"sharding": "ddp"}, 16 + 2 + 4),
        ({"sharding": "ddp", "trainable": 1e8}, 0.9 * 2 + 0.1 * 22),
    ],
)
def test_memory_without_loco_worked_by_hand(job, gigabytes):
    job = Job(1e9, 1, activation_bytes=3e9, layers=8, **job)
    assert estimate(job, Cluster(2, 8, 1e9), None).total == pytest.approx((gigabytes + 3) * 1e9)


def test_loco_adds_its_state_and_bounded_temporaries_but_nothing_to_one_process():
    def added(cluster):
        job = Job(8e9, 1)
        return estimate(job, cluster, DEFAULT).total - estimate(job, cluster, None).total

    assert added(Cluster(2, 8, 1e9)) == pytest.approx(1.046875e9 + 1e9)
    assert added(Cluster(1, 1, 0)) == 0


def test_the_sum_in_the_node_may_take_half_of_what_is_left():
    # The training state takes 8 GB, the error 1.046875, the temporaries 1, the communicators 0.6 and the sum 4.
    job = Job(8e9, 1, accumulation=4, sync_each_batch=True)
    roomy, tight = (
        predict(job, Cluster(2, 8, 1e9, gpu_memory=memory), RUNTIMES["gpu"], DEFAULT)
        for memory in (18.65e9, 18.64e9)
    )
    assert (roomy.sum_left_out, tight.sum_left_out) == (False, True)
    assert roomy.extra_memory - tight.extra_memory == pytest.approx(4e9)
    assert tight.gradient_bytes == pytest.approx(4 * roomy.gradient_bytes)


def test_ddp_sums_in_its_own_gradient():
    job = Job(8e9, 1, "ddp", accumulation=4, sync_each_batch=True)
    held = estimate(job, Cluster(2, 8, 1e9, gpu_memory=80e9), DEFAULT)
    assert held.sums_in_node and held.extra == pytest.approx(1.046875e9 * 1.5)


def test_no_count_of_gpus_fits_a_replica_that_is_too_large():
    assert fewest_gpus(lambda _: Job(7e9, 1, "ddp"), NODE, DEFAULT) is None


@pytest.fixture(scope="module")
def size_of(tmp_path_factory):
    @functools.cache
    def built(settings):
        folder = tmp_path_factory.mktemp("config")
        AutoConfig.for_model(**dict(settings)).save_pretrained(folder)
        return model_size(str(folder))

    def size_of(model):
        if model.model_config:
            return built(tuple(model.model_config.items()))
        parameters, layers = PUBLISHED[model.model_name_or_path]
        return ModelSize(parameters, parameters, layers)

    return size_of


def job_of(recipe, size, gpus):
    if recipe.global_batch_size % gpus:
        return None
    training = recipe.training_for(gpus)
    sharding = "ddp"
    if training["fsdp"]:
        sharding = "full" if training["fsdp_config"]["reshard_after_forward"] else "no-reshard"
    accumulating = training.get("accelerator_config", {}).get("gradient_accumulation_kwargs", {})
    return Job(
        size.parameters,
        1,
        sharding,
        recipe.lora and recipe.lora.r * LORA_VALUES_A_RANK,
        training["gradient_accumulation_steps"],
        accumulating.get("sync_each_batch", False),
        optimizer_bytes=OPTIMIZERS[training.get("optim", "adamw")],
        layers=size.layers,
    )


@pytest.mark.parametrize("name", recipe_names())
def test_each_recipe_names_the_fewest_gpus_that_it_fits(name, size_of):
    recipe = load_recipe(name)
    job_on = functools.partial(job_of, recipe, size_of(recipe.model))
    fewest = fewest_gpus(job_on, NODE, recipe.loco)
    text = (shipped_dir("recipes") / f"{name}.yaml").read_text(encoding="utf-8")
    assert re.findall(r"^# Fewest GPUs of 80 GB, as an estimate: (\d+)\b", text, re.MULTILINE) == [
        str(fewest)
    ]
    # More GPUs can bring in the sum of micro-batches, which must not undo the fit.
    for nodes in range(-(-fewest // 8), 129):
        job = job_on(8 * nodes)
        assert not job or estimate(job, dataclasses.replace(NODE, nodes=nodes), recipe.loco).fits
