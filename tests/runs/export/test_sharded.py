"""Exporting and scoring the checkpoints that a user's own Trainer writes under FSDP."""

import os
import pickle
import shutil

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM

from loco_hf import enable_cpu_fsdp
from loco_hf.cli import main
from loco_hf.runs.evaluation.results import read_scores
from loco_hf.runs.export.source import FSDP_SHARDS
from tests.runs.evaluation.support import PROBE, logits_of, random_model, save, write_rows
from tests.workers import run_ranks

KINDS = ("tied", "moe", "lora", "fsdp1", "fsdp1-lora", "full-moe", "full-lora")


def train_each_kind(root):
    from accelerate.state import AcceleratorState
    from transformers import Trainer, TrainingArguments

    enable_cpu_fsdp()
    for kind in KINDS:
        AcceleratorState._reset_state()
        args = TrainingArguments(
            root / kind,
            use_cpu=True,
            max_steps=1,
            learning_rate=0.1,
            fsdp=True,
            fsdp_config={
                "version": 1 if "fsdp1" in kind else 2,
                "state_dict_type": "FULL_STATE_DICT" if "full" in kind else "SHARDED_STATE_DICT",
            },
            disable_tqdm=True,
            report_to=[],
        )
        if "moe" in kind:
            model = random_model("mixtral", num_local_experts=2, output_router_logits=True)
        else:
            model = random_model(tie_word_embeddings=kind == "tied")
        if args.process_index == 0:
            model.generation_config.repetition_penalty = 1.25
            save(model, root / f"{kind}-base")
        if "lora" in kind:
            model.name_or_path = str(root / f"{kind}-base")
            lora = LoraConfig(r=2, target_modules=["v_proj", "up_proj"], modules_to_save=["lm_head"])
            model = get_peft_model(model, lora)
            if args.process_index == 0:
                model.peft_config["default"].save_pretrained(root / kind)
        trainer = Trainer(model, args, train_dataset=[{"input_ids": PROBE[0], "labels": PROBE[0]}] * 16)
        trainer.train()
        with torch.no_grad():
            logits = trainer.model_wrapped(PROBE).logits
        if args.process_index == 0:
            torch.save(logits, root / f"{kind}-logits.pt")


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    run_ranks(train_each_kind, folder, join=False, timeout=240)
    return folder


@pytest.fixture
def copy(root, tmp_path):
    return shutil.copytree(root / "tied" / "checkpoint-1", tmp_path / "checkpoint-1")


@pytest.fixture(autouse=True)
def quick_lm_eval(monkeypatch):
    monkeypatch.setattr("lm_eval.evaluator.add_env_info", lambda results: None)  # it runs pip, for seconds


def loco(*arguments):
    return main(list(map(str, arguments)))


def refusal(capsys, checkpoint, *options):
    out = checkpoint.parent / "out"
    assert loco("export", checkpoint, out, *options) == 1
    assert not out.exists() and not list(out.parent.glob(".loco-export-*"))
    return capsys.readouterr().err


@pytest.mark.parametrize("kind", KINDS)
def test_the_exported_model_is_the_trained_one(root, tmp_path, kind):
    base, checkpoint = root / f"{kind}-base", root / kind / "checkpoint-1"
    assert (checkpoint / FSDP_SHARDS).is_dir() == ("full" not in kind)
    assert loco("export", checkpoint, tmp_path, *([] if "lora" in kind else ["--base", base])) == 0
    trained = torch.load(root / f"{kind}-logits.pt")
    torch.testing.assert_close(logits_of(tmp_path), trained)
    assert not torch.allclose(logits_of(base), trained)
    # The published names, which other programs read too, and a tied weight only once.
    assert load_file(tmp_path / "model.safetensors").keys() == load_file(base / "model.safetensors").keys()
    model = AutoModelForCausalLM.from_pretrained(tmp_path)
    assert model.generation_config.repetition_penalty == 1.25
    padded = (torch.arange(PROBE.shape[1]) > 0).long()[None]  # A router's loss would fail on padding.
    written = model.generate(PROBE, attention_mask=padded, min_new_tokens=3, max_new_tokens=3)
    assert written.shape == (1, PROBE.shape[1] + 3)


def test_fsdps_own_full_state_file_is_enough(root, tmp_path):
    checkpoint = tmp_path / "checkpoint-1"
    checkpoint.mkdir()
    shutil.copy(root / "full-moe" / "checkpoint-1" / "pytorch_model_fsdp.bin", checkpoint)
    assert loco("export", checkpoint, tmp_path / "out", "--base", root / "full-moe-base") == 0
    torch.testing.assert_close(logits_of(tmp_path / "out"), torch.load(root / "full-moe-logits.pt"))


def test_a_run_without_a_final_model_exports_its_newest_complete_checkpoint(root, copy, tmp_path, capsys):
    (tmp_path / "checkpoint-2").mkdir()
    assert loco("export", tmp_path, tmp_path / "out", "--base", root / "tied-base") == 0
    assert "newest complete checkpoint" in capsys.readouterr().err
    torch.testing.assert_close(logits_of(tmp_path / "out"), torch.load(root / "tied-logits.pt"))


def test_generation_settings_come_from_the_recipes_model_if_the_run_has_none(root, copy, tmp_path):
    shutil.copy(root / "tied-base" / "config.json", copy)
    (tmp_path / "resolved_recipe.yaml").write_text(f"model_name_or_path: {root / 'tied-base'}")
    assert loco("export", copy, tmp_path / "out") == 0
    kept, original = (folder / "generation_config.json" for folder in (tmp_path / "out", root / "tied-base"))
    assert kept.read_bytes() == original.read_bytes()


def test_a_sharded_adapter_is_scored_and_kept_as_an_adapter(root, tmp_path):
    data = write_rows(tmp_path / "rows.jsonl", [{"text": "red ? Answer: #### 1,200"}])
    command = ["eval", root / "lora" / "checkpoint-1", "--tasks", "text_local", "--data", data, "--output"]
    assert loco(*command, tmp_path / "a") == 0
    assert loco(*command, tmp_path / "b", "--export", tmp_path / "kept") == 0
    assert read_scores(tmp_path / "a")[0][0].value == read_scores(tmp_path / "b")[0][0].value
    base = AutoModelForCausalLM.from_pretrained(root / "lora-base")
    logits = PeftModel.from_pretrained(base, tmp_path / "kept")(PROBE).logits
    torch.testing.assert_close(logits, torch.load(root / "lora-logits.pt"))


def test_a_checkpoint_scores_as_its_export_does(root, copy, tmp_path):
    shutil.copytree(root / "tied-base", tmp_path, dirs_exist_ok=True)  # the run's folder, with other weights
    data = write_rows(tmp_path / "rows.jsonl", [{"text": "red ? Answer: #### 1,200"}])
    values = []
    for model, extra in (
        (copy, ["--export", tmp_path / "export"]),
        (tmp_path / "export", []),
        (tmp_path, []),
    ):
        assert loco("eval", model, "--tasks", "text_local", "--data", data, *extra) == 0
        values.append(read_scores(model)[0][0].value)
    assert values[0] == values[1] != values[2]
    assert not list(copy.glob("eval/joined-*"))


def test_another_models_config_is_refused(root, copy, capsys):
    assert "does not fit the model" in refusal(capsys, copy, "--base", root / "moe-base")
    assert "--base" in refusal(capsys, copy)


def test_an_adapter_without_its_config_says_how_to_write_it(root, tmp_path, capsys):
    copy = shutil.copytree(root / "lora" / "checkpoint-1", tmp_path / "checkpoint-1")
    assert "LoraConfig(...).save_pretrained" in refusal(capsys, copy, "--base", root / "lora-base")


def test_a_missing_or_short_shard_is_named(root, copy, capsys):
    shard = copy / FSDP_SHARDS / "__1_0.distcp"
    shard.write_bytes(shard.read_bytes()[:100])
    assert "cut short" in refusal(capsys, copy, "--base", root / "tied-base")
    shard.unlink()
    assert "lacks __1_0" in refusal(capsys, copy, "--base", root / "tied-base")


class MakesAFolder:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_no_pickle_runs_its_code(root, copy, tmp_path, capsys):
    code = MakesAFolder(tmp_path / "ran")
    (copy / FSDP_SHARDS / ".metadata").write_bytes(pickle.dumps(code))
    assert "no part of an index" in refusal(capsys, copy, "--base", root / "tied-base")
    shutil.rmtree(copy / FSDP_SHARDS)
    for name in ("mp_rank_00_model_states.pt", "pytorch_model_fsdp.bin"):
        torch.save({"module": code}, copy / name)
        assert "more than tensors" in refusal(capsys, copy, "--base", root / "tied-base")
    assert not (tmp_path / "ran").exists()


def evaluate_on_a_rank(arguments):
    import lm_eval.evaluator

    lm_eval.evaluator.add_env_info = lambda results: None
    return main(arguments)


@pytest.mark.slow
def test_under_a_launcher_one_rank_joins_for_all(root, tmp_path):
    rows = write_rows(tmp_path / "rows.jsonl", [{"text": "red blue 7"}] * 2)
    options = f"--base {root}/tied-base --tasks text_local --data {rows} --output {tmp_path}".split()
    results = run_ranks(
        evaluate_on_a_rank, ["eval", str(root / "tied" / "checkpoint-1"), *options], join=False
    )
    assert results == [0, 0]
    assert [printed.count("Joining the shards") for printed in results.output] == [1, 0]
    assert read_scores(tmp_path)[0] and not list(tmp_path.glob("eval/joined-*"))
