import pytest
from safetensors.torch import load_file, save_file

from loco_hf.errors import LoCoError
from loco_hf.runs.data.loading import Collator
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.recipe.schema import LoraSpec, ModelSpec
from loco_hf.runs.training.model import build_model, byte_tokenizer, load_config, load_tokenizer
from loco_hf.runs.training.trainer_additions import CheckedCollator
from tests.runs import shrunk


@pytest.mark.parametrize(
    ("name", "vocabulary", "billions"),
    [
        ("gpt2-345m/openwebtext", 50257, 0.345),
        ("llama2-0.8b/scratch", 32000, 0.8),
        ("llama2-8b/scratch-zeropp", 32000, 8),
        ("moe-0.5b/scratch", 32000, 0.5),
        ("moe-2b/scratch", 32000, 2),
    ],
)
def test_models_from_scratch_have_the_papers_sizes(name, vocabulary, billions):
    recipe = load_recipe(name, [f"--model_config.vocab_size={vocabulary}"])
    config = load_config(recipe.model, byte_tokenizer(), recipe.data.max_length)
    model = build_model(recipe.model, None, config, empty=True)
    assert model.num_parameters() / 1e9 == pytest.approx(billions, rel=0.07)


def test_what_would_fail_in_the_workers_is_found_from_the_config(tmp_path):
    tokenizer, spec = byte_tokenizer(), ModelSpec(shrunk.save_model(tmp_path))
    misspelt = load_recipe("quickstart", ["--model_config.hiden_size=8"]).model
    with pytest.raises(LoCoError, match=r"Did you mean `model_config\.hidden_size`"):
        load_config(misspelt, tokenizer, 8)
    with pytest.raises(LoCoError, match=r"--data\.max_length 2048 or less"):
        load_config(spec, tokenizer, 4096)
    with pytest.raises(LoCoError, match=r"`lora`.*query"):
        build_model(spec, LoraSpec(target_modules=["query"]), load_config(spec, tokenizer, 8), empty=True)
    (tmp_path / "model.safetensors").unlink()
    with pytest.raises(LoCoError, match="no model weights"):
        load_config(spec, tokenizer, 8)
    for file in tmp_path.glob("tokenizer*"):
        file.unlink()
    with pytest.raises(LoCoError, match="tokenizer"):
        load_tokenizer(spec)


def test_a_config_key_is_taken_if_the_models_code_reads_it():
    def config(*options):
        return load_config(load_recipe("quickstart", options).model, byte_tokenizer())

    qwen = ("--model_config.model_type=qwen2", "--model_config.num_key_value_heads=4")
    read = config(*qwen, "--model_config.head_dim=8", "--model_config.rope_theta=500")
    model = build_model(ModelSpec("unused"), None, read, empty=True)
    assert model.model.layers[0].self_attn.q_proj.out_features == 4 * 8
    assert read.rope_parameters["rope_theta"] == 500
    with pytest.raises(LoCoError, match=r"unknown key `model_config\.num_local_experts`"):
        config(*qwen, "--model_config.num_local_experts=8")


def test_a_weight_that_did_not_load_stops_the_run(tmp_path):
    spec = ModelSpec(shrunk.save_model(tmp_path))
    weights = load_file(tmp_path / "model.safetensors")
    del weights["model.layers.1.mlp.up_proj.weight"]
    save_file(weights, tmp_path / "model.safetensors")
    with pytest.raises(LoCoError, match=r"lack 1 of the weights.*layers\.1\.mlp\.up_proj"):
        build_model(spec, None, load_config(spec, byte_tokenizer()), empty=False)


def test_a_token_beyond_the_embeddings_is_refused_only_if_the_data_has_it(tmp_path):
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(["<image>"])
    config = load_config(ModelSpec(shrunk.save_model(tmp_path)), tokenizer)
    collate = CheckedCollator(Collator(0), tokenizer, config.vocab_size)
    plain, with_image = (tokenizer(text)["input_ids"] for text in ("a</s>", "a<image>"))
    assert collate([{"input_ids": plain, "labels": plain}])["input_ids"].tolist() == [plain]
    with pytest.raises(LoCoError, match="'<image>', for which the model has no embedding"):
        collate([{"input_ids": with_image, "labels": with_image}])
    small = load_recipe("quickstart", ["--model_config.vocab_size=200"]).model
    with pytest.raises(LoCoError, match="but the model only 200"):
        load_config(small, tokenizer)
