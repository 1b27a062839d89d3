"""`loco export` of the checkpoints that a DeepSpeed engine saves."""

import pytest
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file

from loco_hf.cli import main
from tests.runs.evaluation.support import PROBE, logits_of, random_model, save
from tests.workers import device, run_ranks

CASES = {
    "zero-0": (0, {}),
    "zero-1": (1, {}),
    "zero-2-bf16": (2, {"bf16": {"enabled": True}}),
    "zero-2-lora": (2, {}),
    "zero-3-bf16": (3, {"bf16": {"enabled": True}}),
    "zero-3-frozen": (3, {"zero": {"sub_group_size": 200}}),
    "zero-3-lora": (3, {}),
}


def train_and_save(root):
    from deepspeed.utils import safe_get_full_fp32_param

    from tests.frameworks.deepspeed.engines import engine_for

    trained = {}
    for name, (stage, changes) in CASES.items():
        model = random_model(tie_word_embeddings=True, intermediate_size=17)
        if torch.distributed.get_rank() == 0:
            save(model, root / f"{name}-base")
        model.model.norm.requires_grad_("frozen" not in name)
        if "lora" in name:
            model = get_peft_model(model, LoraConfig(r=2, target_modules=["v_proj"], init_lora_weights=False))
            if torch.distributed.get_rank() == 0:
                model.peft_config["default"].save_pretrained(root / name)
        parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
        groups = [{"params": parameters[1::2]}, {"params": parameters[::2]}]
        engine, _ = engine_for(stage, None, model.train(), groups, **changes)
        probe = PROBE.to(device())
        engine.backward(engine(probe, labels=probe).loss)
        engine.step()
        engine.save_checkpoint(root / name, exclude_frozen_parameters=name == "zero-3-lora")
        if "bf16" in name:
            trained[name] = {key: safe_get_full_fp32_param(p).cpu() for key, p in model.named_parameters()}
        else:
            with torch.no_grad():
                trained[name] = engine(probe).logits.cpu()
    return trained


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    root = tmp_path_factory.mktemp("zero")
    return root, run_ranks(train_and_save, root, world=3, timeout=280)[0]


def export(root, name, out):
    return main(["export", str(root / name), str(out), "--base", str(root / f"{name}-base")])


@pytest.mark.parametrize("name", CASES)
def test_the_exported_model_is_the_trained_one(saved, tmp_path, name):
    root, trained = saved
    assert export(root, name, tmp_path) == 0
    if "bf16" in name:  # The optimizer's fp32 weights, to the last bit.
        torch.testing.assert_close(load_file(tmp_path / "model.safetensors"), trained[name], atol=0, rtol=0)
    else:
        torch.testing.assert_close(logits_of(tmp_path), trained[name])
        assert not torch.allclose(logits_of(root / f"{name}-base"), trained[name], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "pattern"), [("zero-1", "*rank_2*optim*"), ("zero-3-frozen", "*rank_1*model_states*")]
)
def test_a_ranks_missing_file_stops_the_export(saved, tmp_path, capsys, name, pattern):
    (file,) = (saved[0] / name).rglob(pattern)
    file.rename(tmp_path / "moved")
    try:
        assert export(saved[0], name, tmp_path / "out") == 1
    finally:
        (tmp_path / "moved").rename(file)
    assert "lacks the files of some of its 3 ranks" in capsys.readouterr().err
