"""`loco export` of whole models and adapters, and what it does to the folder that it writes."""

import json
import shutil
import signal

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file, save_file
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForPreTraining,
    AutoModelForSequenceClassification,
    AutoTokenizer,
)

from loco_hf.cli import main
from tests.runs.evaluation.support import (
    PROBE,
    SIZES,
    cached_revisions,
    logits_of,
    random_model,
    save,
    save_adapter,
    tokenizer,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:peft")
EXPERTS = {"moe_intermediate_size": 8, "num_experts": 2, "num_experts_per_tok": 1}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(random_model(), tmp_path / "model")
    return tmp_path


def export(command):
    return main(["export", *command.split()])


def refusal(capsys, folder, command):
    before = {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
    assert export(command) == 1
    assert {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")} == before
    return capsys.readouterr().err


def edit(path, change):
    tensors = {name: tensor.clone() for name, tensor in load_file(path).items()}
    change(tensors)
    save_file(tensors, path, metadata={"format": "pt"})


def test_the_tokenizer_the_template_and_unusual_generation_settings_are_kept(folder):
    (folder / "model" / "chat_template.jinja").write_text("{{ messages[0]['content'] }} Answer:")
    settings = '{"temperature": 0.6, "eos_token_id": [0, 4]}'  # Transformers would refuse to save this.
    (folder / "model" / "generation_config.json").write_text(settings)
    assert export("model new/out") == 0
    torch.testing.assert_close(logits_of("new/out"), logits_of("model"))
    assert (folder / "new/out/generation_config.json").read_text() == settings
    chat = [{"role": "user", "content": "red"}]
    assert AutoTokenizer.from_pretrained("new/out").apply_chat_template(chat)["input_ids"] == [7, 3]


def test_weights_keep_their_precision_whatever_the_config_says(folder):
    config = json.loads((folder / "model/config.json").read_text())
    (folder / "model/config.json").write_text(json.dumps(config | {"dtype": "bfloat16"}))
    assert export("model exact") == export("model small --dtype bfloat16") == 0
    torch.testing.assert_close(logits_of("exact"), random_model()(PROBE).logits)
    assert {tensor.dtype for tensor in load_file("small/model.safetensors").values()} == {torch.bfloat16}


@pytest.mark.parametrize(
    ("model_type", "settings"),
    [
        ("qwen3_moe", EXPERTS),
        ("qwen2_moe", EXPERTS | {"shared_expert_intermediate_size": 8}),
        ("granitemoe", {"num_local_experts": 2}),
        ("gpt_oss", {"num_local_experts": 2, "num_experts_per_tok": 1, "head_dim": 8}),
        ("gpt_neox", {}),
        ("gemma2", {"head_dim": 8}),
        ("gpt2", {}),
    ],
)
def test_weights_under_their_names_in_memory_are_saved_under_the_published_ones(folder, model_type, settings):
    model = random_model(model_type, **settings)
    save(model, folder / "base")
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.add_(torch.randn_like(parameter) / 10)
    (folder / "state").mkdir()
    torch.save({f"_orig_mod.{name}": t for name, t in model.state_dict().items()}, "state/pytorch_model.bin")
    assert export("state out --base base") == 0
    torch.testing.assert_close(logits_of("out"), model(PROBE).logits)
    assert load_file("out/model.safetensors").keys() == load_file("base/model.safetensors").keys()


def test_a_model_that_is_no_causal_lm_and_has_no_tokenizer(folder, capsys):
    model = AutoModelForSequenceClassification.from_config(AutoConfig.for_model("bert", **SIZES)).eval()
    model.save_pretrained("classifier")
    assert export("classifier out") == 0
    assert "has no tokenizer" in capsys.readouterr().err and not list(folder.glob("out/tokenizer*"))
    loaded = AutoModelForSequenceClassification.from_pretrained("out")
    torch.testing.assert_close(loaded(PROBE).logits, model(PROBE).logits, atol=1e-8, rtol=1e-5)


@pytest.mark.parametrize(
    ("base", "lora"),
    [
        ({}, {"use_dora": True}),
        ({}, {"bias": "all"}),
        ({"vocab_size": 16}, {"modules_to_save": ["lm_head"]}),
        ({"tie_word_embeddings": True}, {"modules_to_save": ["lm_head"]}),
        ({"tie_word_embeddings": True}, {"modules_to_save": ["embed_tokens"]}),
        ({"tie_word_embeddings": True}, {"target_modules": ["lm_head"]}),
        ({"tie_word_embeddings": True}, {"target_modules": ["embed_tokens", "v_proj"]}),
        ({}, {"change": lambda model: model.resize_token_embeddings(12, mean_resizing=False)}),
        ({"model_type": "mixtral", "num_local_experts": 2}, {"target_modules": "all-linear"}),
    ],
)
def test_an_adapter_computes_the_same_when_merged_and_when_alone(folder, base, lora):
    save(random_model(**base, attention_bias=True), folder / "base")
    trained = save_adapter("base", "adapter", **lora)(PROBE).logits
    assert export("adapter merged") == export("adapter alone --adapter-only") == 0
    torch.testing.assert_close(logits_of("merged"), trained, atol=1e-4, rtol=1e-4)
    assert not list(folder.glob("merged/adapter*")) and not list(folder.glob("alone/model*"))
    model = AutoModelForCausalLM.from_pretrained("base")
    lora.get("change", lambda model: None)(model)
    torch.testing.assert_close(PeftModel.from_pretrained(model, "alone")(PROBE).logits, trained)


@pytest.mark.parametrize("model_type", ["llama", "bert"])
def test_an_adapter_for_classification_brings_its_own_head(folder, model_type):
    is_llama = model_type == "llama"
    config = AutoConfig.for_model(model_type, **SIZES, pad_token_id=0)
    (AutoModelForCausalLM if is_llama else AutoModelForPreTraining).from_config(config).save_pretrained(
        "base"
    )
    model = AutoModelForSequenceClassification.from_pretrained("base", num_labels=3)
    adapter = get_peft_model(model, LoraConfig(task_type="SEQ_CLS", init_lora_weights=False)).eval()
    adapter.save_pretrained("adapter")
    assert export("adapter out") == 0
    loaded = AutoModelForSequenceClassification.from_pretrained("out")
    torch.testing.assert_close(loaded(PROBE).logits, adapter(PROBE).logits, atol=1e-6, rtol=1e-4)


def test_tied_weights_that_training_let_drift_apart_are_both_kept(folder):
    model = random_model(tie_word_embeddings=True)
    save(model, folder / "base")
    model.lm_head.weight = torch.nn.Parameter(model.lm_head.weight + 1)
    (folder / "state").mkdir()
    save_file(model.state_dict(), "state/model.safetensors")
    assert export("state out --base base") == export("state small --base base --dtype bfloat16") == 0
    torch.testing.assert_close(logits_of("out"), model(PROBE).logits)
    assert logits_of("small").dtype == torch.bfloat16


def test_an_adapter_without_its_config_is_not_taken_for_its_base(folder, capsys):
    save_adapter("model", "adapter")
    (folder / "adapter/adapter_config.json").unlink()
    assert main(["eval", "adapter", "--base", "model", "--tasks", "piqa"]) == 1
    assert "no adapter_config.json" in capsys.readouterr().err


def test_a_small_update_survives_the_merge_into_a_16_bit_base(folder):
    save(random_model().bfloat16(), folder / "base")
    save_adapter("base", "adapter", lora_alpha=1e-4)
    assert export("adapter out") == 0
    name = "model.layers.0.self_attn.v_proj.weight"
    assert (load_file("out/model.safetensors")[name] != load_file("base/model.safetensors")[name]).all()


def test_an_adapter_is_merged_into_the_revision_that_it_was_trained_on(folder, monkeypatch):
    snapshots = cached_revisions(
        folder, monkeypatch, main=random_model(), v1=random_model(initializer_range=1.0)
    )
    trained = save_adapter(snapshots["v1"], "adapter")(PROBE).logits
    config = json.loads((folder / "adapter/adapter_config.json").read_text())
    config |= {"base_model_name_or_path": "org/tiny", "revision": "v1"}
    (folder / "adapter/adapter_config.json").write_text(json.dumps(config))
    assert export("adapter out") == export("adapter other --revision main") == 0
    torch.testing.assert_close(logits_of("out"), trained, atol=1e-4, rtol=1e-4)
    assert not torch.allclose(logits_of("other"), trained, atol=1e-2)


def test_a_base_given_by_a_relative_path_is_found_from_another_directory(folder, monkeypatch):
    trained = save_adapter("model", "runs/a")(PROBE).logits
    (folder / "runs/a/resolved_recipe.yaml").write_text("model_name_or_path: model\noutput_dir: runs/a")
    monkeypatch.chdir("runs")
    assert export("a out") == 0
    torch.testing.assert_close(logits_of("out"), trained)


@pytest.mark.parametrize(
    ("file", "change", "message"),
    [
        ("model/model", lambda t: t.pop("model.norm.weight"), "model.norm.weight is missing"),
        ("model/model", lambda t: t.update(extra=torch.ones(1)), "extra is not in the model"),
        ("model/model", lambda t: t.update({"model.norm.weight": torch.ones(3)}), "is of another shape"),
        ("adapter/adapter_model", lambda t: t.pop(max(t)), "lora_B.weight is missing"),
        ("adapter/adapter_model", lambda t: t.clear(), "and 1 more are missing"),
        ("adapter/adapter_model", lambda t: t.update(extra=torch.ones(1)), "extra is not in the model"),
        ("adapter/adapter_model", lambda t: t.update({max(t): torch.ones(3, 3)}), "size mismatch"),
        ("adapter/adapter_model", lambda t: t[max(t)].fill_(torch.nan), "NaN"),
    ],
)
def test_a_weight_that_does_not_load_stops_the_export(folder, capsys, file, change, message):
    save_adapter("model", "adapter")
    edit(f"{file}.safetensors", change)
    assert message in refusal(capsys, folder, f"{file.split('/')[0]} out")


def test_a_file_that_is_cut_short_stops_the_export(folder, capsys):
    path = folder / "model/model.safetensors"
    path.write_bytes(path.read_bytes()[:-10])
    assert "model.safetensors" in refusal(capsys, folder, "model out")


def test_an_export_that_would_load_wrongly_is_not_kept(folder, capsys, monkeypatch):
    save_pretrained = type(random_model()).save_pretrained

    def save_wrongly(model, path):
        save_pretrained(model, path)
        edit(path / "model.safetensors", lambda tensors: tensors["model.norm.weight"].add_(1))

    monkeypatch.setattr(type(random_model()), "save_pretrained", save_wrongly)
    assert "does not load model.norm.weight as it saved it" in refusal(capsys, folder, "model out")


def test_sigterm_leaves_nothing_behind(folder, monkeypatch):
    monkeypatch.setattr(type(tokenizer()), "save_pretrained", lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(SystemExit, match="143"):
        export("model out")
    assert [path.name for path in folder.iterdir()] == ["model"]


def test_only_the_model_in_a_folder_is_overwritten_and_only_on_request(folder, capsys):
    trained = save_adapter("model", "adapter")(PROBE).logits
    assert export("adapter out --adapter-only") == 0
    (folder / "out/notes.txt").write_text("mine")
    assert "--overwrite" in refusal(capsys, folder, "adapter out")
    assert export("adapter out --overwrite") == 0
    torch.testing.assert_close(logits_of("out"), trained)
    assert (folder / "out/notes.txt").exists() and not list(folder.glob("out/adapter*"))
    edit("adapter/adapter_model.safetensors", lambda tensors: tensors.clear())
    refusal(capsys, folder, "adapter out --overwrite")  # A failure leaves the old model as it was.


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("adapter model --overwrite", "an input of this export"),
        ("model model --overwrite", "an input of this export"),
        ("model run --overwrite", "a training run"),
        ("model model/config.json", "is a file"),
        ("model model/config.json/out", "Cannot write"),
        ("model out --adapter-only", "no adapter"),
        ("run out", "holds no model"),
        ("./typo out", "is not a folder"),
    ],
)
def test_bad_input_names_its_cause(folder, capsys, command, message):
    save_adapter("model", "adapter")
    (folder / "run").mkdir()
    shutil.copy("model/config.json", "run/trainer_state.json")
    assert message in refusal(capsys, folder, command)
