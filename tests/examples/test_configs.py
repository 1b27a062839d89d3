"""Under each shipped Accelerate config, a user's script and `loco train` leave the trained model."""

import pytest
import torch

from loco_hf import LoCoError
from loco_hf.runs.recipe.resolve import load_recipe
from tests.examples import configs
from tests.examples.configs import CONFIGS, NEED_DEEPSPEED, SHIPPED, run_script, saved_weights
from tests.runs import shrunk

OTHERS = [name for name in SHIPPED if name not in NEED_DEEPSPEED]
AUTO = {"weight_bits": "auto"}


def test_every_shipped_config_is_tested():
    assert {path.stem for path in CONFIGS.iterdir()} == set(SHIPPED)


@pytest.mark.slow
@pytest.mark.parametrize("name", OTHERS)
def test_a_users_script_saves_the_trained_model_and_resumes(name, tmp_path):
    configs.assert_saves_and_resumes(name, tmp_path, AUTO)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings", "lora"),
    [("loco_fsdp_multinode", AUTO, True), ("loco_hsdp", {"local_steps": 3}, False)],
)
def test_so_it_does_with_lora_and_with_local_steps(name, settings, lora, tmp_path):
    configs.assert_saves_and_resumes(name, tmp_path, settings, "llama", lora)


def test_the_model_is_saved_without_the_callback_too(tmp_path):
    shrunk.save_model(tmp_path / "base")
    trained = run_script("loco_fsdp", tmp_path, None)[0]
    assert torch.equal(saved_weights(tmp_path / "out"), trained)


def test_a_sharded_config_is_warned_of_and_its_checkpoints_resume_under_ours(tmp_path):
    """The released FSDP configs differed from today's in this setting alone."""
    shrunk.save_model(tmp_path / "base")
    ranks = run_script("loco_fsdp", tmp_path, {}, "--fsdp_state_dict_type", "SHARDED_STATE_DICT")
    before, _, after = ranks.output[0].partition("LoCo: attached")
    assert before.count("will write no model") == after.count("wrote no model") == 1
    assert "`fsdp_state_dict_type: FULL_STATE_DICT`" in before
    assert not (tmp_path / "out/model.safetensors").exists()
    run_script("loco_fsdp", tmp_path, {}, resume="checkpoint-2")
    assert torch.equal(saved_weights(tmp_path / "out"), ranks[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "through_accelerate"),
    [
        ("loco_ddp_multinode", False),
        ("loco_fsdp_multinode", False),
        ("loco_hsdp", False),
        ("loco_hsdp", True),
    ],
)
def test_loco_train_takes_it(name, through_accelerate, tmp_path):
    configs.assert_loco_train_saves(name, tmp_path, through_accelerate)


@pytest.mark.slow
def test_two_real_launchers_find_each_other(tmp_path):
    configs.assert_two_launchers_train("loco_fsdp_multinode", tmp_path)


@pytest.mark.parametrize(
    ("options", "world", "mesh"),
    [
        ([], 16, (2, 8)),
        (["--num_machines=4"], 32, (4, 8)),
        (["--num_machines=1"], 8, (2, 4)),
        (["--parallelism_config.dp_shard_size=4"], 16, (4, 4)),
    ],
)
def test_hsdp_keeps_one_replica_on_each_machine(options, world, mesh):
    recipe = load_recipe("llama2-7b/alpaca", ["--config", "loco_hsdp", *options])
    assert tuple(recipe.training_for(world)["parallelism_config"].values()) == mesh
    assert recipe.machines.num_processes is None


def test_loco_train_shards_the_checkpoints_of_a_shipped_config():
    assert load_recipe("llama2-7b/alpaca").training["fsdp_config"]["state_dict_type"] == "SHARDED_STATE_DICT"


def test_nothing_in_a_deepspeed_section_is_ignored(tmp_path):
    def deepspeed(section, kind="DEEPSPEED"):
        (tmp_path / "a.yaml").write_text(f"distributed_type: {kind}\ndeepspeed_config: {section}")
        training = load_recipe("quickstart", ["--config", str(tmp_path / "a.yaml")]).training
        assert not training["fsdp"]
        return training["deepspeed"]

    config = deepspeed("{zero_stage: 1, offload_optimizer_device: cpu, offload_param_device: none}")
    assert config["zero_optimization"] == {"stage": 1, "offload_optimizer": {"device": "cpu"}}
    config = deepspeed("{gradient_clipping: 0.5, gradient_accumulation_steps: 4}")
    assert (config["gradient_clipping"], config["gradient_accumulation_steps"]) == (0.5, 4)
    assert deepspeed("{deepspeed_config_file: zero.json}") == "zero.json"
    for section, message in (
        ("{zero_stage: 4}", "`zero_stage` must be 0, 1, 2 or 3"),
        ("{gradient_clipping: some}", "`deepspeed_config.gradient_clipping` must be"),
        ("{offload_param_device: nvme}", "cannot apply `nvme`"),
        ("{deepspeed_hostfile: hosts}", "cannot apply `deepspeed_hostfile`"),
    ):
        with pytest.raises(LoCoError, match=message):
            deepspeed(section)
    with pytest.raises(LoCoError, match="needs `distributed_type: DEEPSPEED`"):
        deepspeed("{zero_stage: 2}", "MULTI_GPU")
