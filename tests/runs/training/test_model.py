import pytest

from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.recipe.schema import LoraSpec, ModelSpec
from loco_hf.runs.training.model import build_model, byte_tokenizer, load_config, load_tokenizer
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
