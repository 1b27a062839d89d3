"""The `lora` section, from the recipe to the adapter."""

import dataclasses
import json

import peft
import pytest

from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.lora import lora_kinds
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training.model import build_model, byte_tokenizer, load_config
from loco_hf.runs.training.output import as_yaml
from tests.runs.families import save_family


def load(*options, model="org/m"):
    return load_recipe(None, [f"--model={model}", "--data=org/d", *options])


def adapted(recipe):
    return build_model(recipe.model, recipe.lora, load_config(recipe.model, byte_tokenizer()), empty=True)


def adapted_layers(model):
    return {name.split("layers.")[1] for name, module in model.named_modules() if hasattr(module, "lora_A")}


def test_every_setting_of_pefts_is_a_key():
    left_out = {field.name for field in dataclasses.fields(peft.LoraConfig)} - set(lora_kinds())
    inherited = {field.name for field in dataclasses.fields(peft.PeftConfig)}
    assert left_out - inherited == {"megatron_config", "megatron_core", "runtime_config"}


def test_pefts_keys_reach_the_adapter_and_the_resolved_recipe(tmp_path):
    options = ["--lora.use_dora", "--lora.rank_pattern={v_proj: 2}", "--lora.layers_to_transform=0,1"]
    options += ["--lora.init_lora_weights=gaussian"]
    options += ["--lora.exclude_modules=.*0.*q_proj", "--lora.task_type=CAUSAL_LM", "--lora.bias=none"]
    recipe = load(*options, "--model_revision=v2", model=save_family(tmp_path / "base", "llama"))
    model = adapted(recipe)
    assert adapted_layers(model) == {"0.self_attn.v_proj", "1.self_attn.q_proj", "1.self_attn.v_proj"}
    model.peft_config["default"].save_pretrained(tmp_path)
    expected = {
        "use_dora": True,
        "layers_to_transform": [0, 1],
        "rank_pattern": {"v_proj": 2},
        "bias": "none",
    }
    expected |= {"init_lora_weights": "gaussian", "revision": "v2"}
    assert expected.items() <= json.loads((tmp_path / "adapter_config.json").read_text()).items()
    (tmp_path / "resolved.yaml").write_text(as_yaml(recipe.resolved(2)))
    assert load_recipe(str(tmp_path / "resolved.yaml")).lora == recipe.lora


@pytest.mark.parametrize(
    ("family", "projections"),
    [
        ("mixtral", {"q_proj", "v_proj"}),
        ("phi3", {"qkv_proj", "o_proj"}),
        ("gpt_oss", {f"{x}_proj" for x in "qkvo"}),
    ],
)
def test_lora_true_adapts_the_attention_of_any_family(family, projections, tmp_path):
    layers = adapted_layers(adapted(load("--lora", model=save_family(tmp_path, family))))
    assert layers == {f"{layer}.self_attn.{name}" for layer in (0, 1) for name in projections}


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--lora.use_dorra", "Did you mean `--lora.use_dora`"),
        ("--lora.use_dora=maybe", "must be true or false"),
        ("--lora.megatron_core=os", "can only be megatron.core"),
        ("--lora.task_type=SEQ_CLS", "can only be CAUSAL_LM"),
        ("--lora.init_lora_weights=eva", "needs a pass over the data"),
        ("--lora.layers_to_transform=0,last", "whole numbers"),
    ],
)
def test_a_setting_that_cannot_work_is_refused(option, message):
    with pytest.raises(LoCoError, match=message):
        load(option)
