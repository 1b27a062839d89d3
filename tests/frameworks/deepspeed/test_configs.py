"""Under the shipped DeepSpeed configs, a user's script and `loco train` leave the trained model."""

import pytest

from tests.examples import configs
from tests.examples.configs import NEED_DEEPSPEED, run_script
from tests.frameworks.deepspeed.engines import LOSES_GRADIENTS
from tests.runs import shrunk


@pytest.mark.parametrize(
    ("name", "lora"), [("loco_zero2", False), ("loco_zero3", False), ("loco_zero3", True)]
)
def test_a_users_script_saves_the_trained_model_and_resumes(name, lora, tmp_path):
    configs.assert_saves_and_resumes(name, tmp_path, {"weight_bits": "auto"}, lora=lora, bf16=True)


@pytest.mark.parametrize("through_accelerate", [False, True])
@pytest.mark.parametrize("name", NEED_DEEPSPEED)
def test_loco_train_takes_it(name, through_accelerate, tmp_path):
    configs.assert_loco_train_saves(name, tmp_path, through_accelerate)


def test_loco_train_takes_zero3_with_lora(tmp_path):
    # Older releases free frozen weights before torch's newer checkpointing has compared them.
    remedy = ['--activation_checkpointing_kwargs={"use_reentrant": true}'] * LOSES_GRADIENTS
    configs.assert_loco_train_saves("loco_zero3", tmp_path, False, "--lora=true", *remedy)


def test_zero3_without_the_gather_is_warned_of(tmp_path):
    shrunk.save_model(tmp_path / "base")
    output = run_script("loco_zero3", tmp_path, {}, "--zero3_save_16bit_model", "false").output[0]
    assert "will write no model" in output.partition("LoCo: attached")[0]
    assert "`zero3_save_16bit_model: true`" in output
    assert not (tmp_path / "out/model.safetensors").exists()


@pytest.mark.slow
def test_two_real_launchers_find_each_other(tmp_path):
    configs.assert_two_launchers_train("loco_zero3", tmp_path, "-m", "tests.frameworks.deepspeed.on_cpu")
