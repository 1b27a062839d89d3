import pytest

from loco_hf import LoCoConfig
from loco_hf.spelling import did_you_mean

KNOWN = ["bits", "lora", "learning_rate", "torch_compile", "run_name", "resume_from_checkpoint", "data.split"]


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("bist", "bits"),
        ("learnig_rate", "learning_rate"),
        ("LearningRate", "learning_rate"),
        ("split", "data.split"),
        ("resume", "resume_from_checkpoint"),
    ],
)
def test_a_near_name_is_offered(typed, meant):
    assert did_you_mean(typed, KNOWN) == f" Did you mean `{meant}`?"


@pytest.mark.parametrize("typed", ["lr", "basline", "torch_dtype", "learning_steps", "", "_", 7])
def test_nothing_is_offered_when_nothing_is_near(typed):
    assert did_you_mean(typed, KNOWN) == did_you_mean(typed, []) == ""


def test_a_config_offers_nothing_far():
    with pytest.raises(ValueError, match=r"^Unknown LoCo setting `colour`\.$"):
        LoCoConfig.from_dict({"colour": 1})
