import json
import os
import shutil

import datasets
import pytest
import torch
import torch.distributed as dist
from peft import AutoPeftModelForCausalLM
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.runs.data.loading import Collator, load_data, prepare
from loco_hf.runs.data.sources import find_sources
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training import worker
from loco_hf.runs.training.model import byte_tokenizer
from loco_hf.runs.training.record import read_record
from tests.runs import shrunk
from tests.workers import run_ranks

FSDP1 = ["--fsdp_config.version=1", "--fsdp_config.state_dict_type=FULL_STATE_DICT"]


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("HF_DATASETS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def train(name, options, **flags):
    datasets.config.HF_DATASETS_CACHE = os.environ["HF_DATASETS_CACHE"]
    # An earlier run in this process leaves Accelerate's variables behind.
    return worker.train(load_recipe(name, options, environ={}, **flags))


def train_each(name, runs):
    return [train(name, options, **flags) for options, flags in runs]


def weights(folder):
    return load_file(next(folder.glob("*model.safetensors")))


def held_out_loss(model, spec):
    tokenizer = byte_tokenizer()
    batch = Collator(tokenizer.eos_token_id)(list(load_data(spec, tokenizer, seed=0).held_out))
    return model.eval()(**batch).loss.item()


def assert_same_weights(first, second):
    torch.testing.assert_close(weights(first), weights(second), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "wrapper"),
    [
        ("smollm2/gsm8k", "FSDP2"),
        slow("llama2-7b/alpaca", "FSDP2"),
        slow("llama2-7b/alpaca-lora", "DDP"),
        slow("mistral-7b/redpajama", "FSDP2"),
        slow("mixtral-8x7b/ultrachat", "FSDP2"),
        slow("mixtral-8x7b/ultrachat-adafactor", "FSDP2"),
        slow("mixtral-8x7b/ablation-loco2", "FSDP2"),
        slow("gpt2-345m/openwebtext-1bit", "FSDP2"),
        slow("llama2-8b/scratch-zeropp", "FSDP2"),
        slow("moe-0.5b/scratch", "FSDP2"),
    ],
)
def test_each_kind_of_recipe_learns_and_leaves_a_model_that_loads(name, wrapper, tmp_path):
    options = [*shrunk.overrides(name, tmp_path), "--per_device_train_batch_size", "1"]
    # At the recipe's rank, a shrunk model's adapters are so small that they travel exactly.
    options += ["--lora.r=16"] * name.endswith("lora")
    results = run_ranks(train, name, options, join=False)

    out = tmp_path / "out"
    record = read_record(out)
    assert f"attached to {wrapper} on 2 ranks" in results.output[0]
    assert (record.name, record.steps, record.world_size) == (name, 4, 2)
    assert record.recipe["gradient_accumulation_steps"] == 2
    assert record.eval_loss < record.initial_eval_loss - 0.005
    assert record.loco["loco/compression_ratio"] > 1.5
    if record.recipe["lora"]:
        model = AutoPeftModelForCausalLM.from_pretrained(out)
        assert all(p.any() for name, p in model.named_parameters() if "lora_B" in name)
    else:
        model, info = AutoModelForCausalLM.from_pretrained(out, output_loading_info=True)
        assert not info["missing_keys"] and not info["unexpected_keys"]
    assert held_out_loss(model, load_recipe(name, options).data) == pytest.approx(record.eval_loss, abs=0.03)
    assert bool(AutoTokenizer.from_pretrained(out).chat_template) == ("ultrachat" in name)
    assert list(out.glob("runs/*/events.out.tfevents.*")) or name == "smollm2/gsm8k"


def test_baseline_and_stock_are_the_same_run_uncompressed(tmp_path):
    options = [*shrunk.overrides("smollm2/gsm8k", tmp_path), "--bf16=false", "--save_strategy=no"]
    kinds = {"loco": {}, "baseline": {"baseline": True}, "stock": {"stock": True}}
    runs = [([*options, f"--output_dir={tmp_path / kind}"], flags) for kind, flags in kinds.items()]
    loco, baseline, stock = run_ranks(train_each, "smollm2/gsm8k", runs, join=False)[0]

    assert loco.tokens == baseline.tokens == stock.tokens > 0
    assert baseline.eval_loss == pytest.approx(stock.eval_loss, rel=1e-5)
    assert loco.eval_loss != baseline.eval_loss
    assert baseline.loco["loco/bytes_sent"] > 3 * loco.loco["loco/bytes_sent"]
    assert (stock.loco, stock.recipe["loco"], baseline.baseline) == ({}, None, True)


def interrupt_and_resume(name, options, flags, out):
    whole = train(name, options, **flags)
    cut = out.with_name("cut")
    if dist.get_rank() == 0:
        # As a kill in the middle of the last save leaves it.
        shutil.copytree(out / "checkpoint-2", cut / "checkpoint-2")
        (cut / "checkpoint-4").mkdir()
        (cut / "checkpoint-4" / "trainer_state.json").write_text('{"global_step": 4, "log_hi')
    dist.barrier()
    return whole, train(name, [*options, f"--output_dir={cut}", "--resume_from_checkpoint=true"], **flags)


@pytest.mark.parametrize(
    ("name", "extra", "flags"),
    [
        ("smollm2/gsm8k", [], {}),
        slow("smollm2/gsm8k", [], {"baseline": True}),
        slow("smollm2/gsm8k", FSDP1, {}),
        slow("smollm2/gsm8k", ["--lora.r=2"], {}),
        slow("llama2-7b/alpaca-lora", [], {"stock": True}),
        slow("mixtral-8x7b/ultrachat-adafactor", [], {}),
        slow("gpt2-345m/openwebtext", [], {}),
    ],
    ids=["sharded", "baseline", "fsdp1", "sharded-lora", "stock-ddp", "adafactor", "stream-with-dropout"],
)
def test_resume_skips_an_incomplete_checkpoint_and_is_exact(name, extra, flags, tmp_path):
    options = [*shrunk.overrides(name, tmp_path), *extra]
    results = run_ranks(interrupt_and_resume, name, options, flags, tmp_path / "out", join=False)

    whole, resumed = results[0]
    assert f"Resuming from {tmp_path / 'cut' / 'checkpoint-2'}." in results.output[0]
    assert_same_weights(tmp_path / "out", tmp_path / "cut")
    for field in ("steps", "tokens", "eval_loss", "initial_eval_loss"):
        assert getattr(resumed, field) == getattr(whole, field)
    assert resumed.loco.get("loco/bytes_sent") == whole.loco.get("loco/bytes_sent")


def resume_finished(name, options, out):
    train(name, options)
    if dist.get_rank() == 0:
        shutil.copytree(out, out.with_name("first"))
    dist.barrier()
    return train(name, [*options, "--resume_from_checkpoint"])


def test_resuming_a_finished_run_trains_no_further(tmp_path):
    options = shrunk.overrides("smollm2/gsm8k", tmp_path)
    record = run_ranks(resume_finished, "smollm2/gsm8k", options, tmp_path / "out", join=False)[0]
    assert record.steps == 4
    assert_same_weights(tmp_path / "first", tmp_path / "out")


def train_and_note_weights(name, options):
    build, held = worker.build_model, []

    def noting(*args, **kwargs):
        model = build(*args, **kwargs)
        held.append(sum(p.numel() for p in model.parameters() if not p.is_meta))
        return model

    worker.build_model = noting
    train(name, options)
    train(
        name, [*options, "--output_dir=" + options[1] + "-full", "--fsdp_config.cpu_ram_efficient_loading=no"]
    )
    return held


@pytest.mark.parametrize("extra", [[], slow(FSDP1), slow(["--lora.r=2"])], ids=["fsdp2", "fsdp1", "lora"])
def test_only_rank_0_loads_the_weights_and_the_run_is_the_same(extra, tmp_path):
    options = [*shrunk.overrides("smollm2/gsm8k", tmp_path), "--save_strategy=no", *extra]
    (lean_0, full_0), (lean_1, full_1) = run_ranks(
        train_and_note_weights, "smollm2/gsm8k", options, join=False
    )
    assert lean_1 == 0 and lean_0 == full_0 == full_1 > 0
    assert_same_weights(tmp_path / "out", tmp_path / "out-full")


def train_from_the_hub(name, options, rows, as_launched):
    load_dataset, asked = datasets.load_dataset, []

    def from_disk(path, name, *, revision, split, streaming):
        asked.append(split)
        return load_dataset("json", data_files={split: rows}, split=split, streaming=streaming)

    datasets.load_dataset = from_disk
    if as_launched:
        datasets.config.HF_DATASETS_CACHE = os.environ["HF_DATASETS_CACHE"]
        prepared = prepare(find_sources(load_recipe(name, options).data), byte_tokenizer())
        os.environ["LOCO_HF_PREPARED_DATA"] = json.dumps(prepared.folders)
        asked.clear()
    assert train(name, options).steps == 4
    return asked


@pytest.mark.parametrize(
    ("name", "as_launched", "splits"),
    [
        ("smollm2/gsm8k", False, ["train", "test"]),
        ("smollm2/gsm8k", True, []),
        slow("gpt2-345m/openwebtext", False, ["train"]),
    ],
    ids=["torchrun", "loco-train", "stream"],
)
def test_the_hub_is_asked_once_for_all_ranks(name, as_launched, splits, tmp_path):
    options = shrunk.overrides(name, tmp_path)
    place = options.index("--data")
    _, rows = options.pop(place), options.pop(place)
    assert run_ranks(train_from_the_hub, name, options, rows, as_launched, join=False) == [splits, []]


@pytest.mark.slow
def test_hsdp_by_its_replica_count(tmp_path):
    options = [*shrunk.overrides("quickstart", tmp_path), "--parallelism_config.dp_replicate_size=2"]
    results = run_ranks(train, "quickstart", options, world=4, per_node=2, join=False)
    assert results[0].recipe["parallelism_config"] == {"dp_replicate_size": 2, "dp_shard_size": 2}
    assert "HSDP" in results.output[0]
    assert results[0].eval_loss < results[0].initial_eval_loss


def train_unlaunched(options):
    for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE", "MASTER_ADDR"):
        del os.environ[name]
    return train("quickstart", options)


def test_one_process_trains_as_usual(tmp_path):
    results = run_ranks(train_unlaunched, shrunk.overrides("quickstart", tmp_path), world=1, join=False)
    assert "nothing to compress" in results.output[0]
    assert results[0].eval_loss < results[0].initial_eval_loss
    assert json.loads((tmp_path / "out" / "trainer_state.json").read_text())["global_step"] == 4


@pytest.mark.parametrize("variable", ["SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE", "WORLD_SIZE"])
def test_copies_that_would_each_train_alone_are_refused(variable, monkeypatch):
    monkeypatch.setenv(variable, "4")
    with pytest.raises(LoCoError, match=f"{variable} is 4.*would train alone"):
        worker.train(load_recipe("quickstart"))


@pytest.mark.parametrize(
    ("extra", "layout"),
    [([], {}), slow(["--fsdp=true", "--parallelism_config.dp_shard_size=2"], {"world": 4, "per_node": 2})],
    ids=["ddp", "hsdp"],
)
def test_the_recipe_for_local_steps_saves_what_it_evaluated_and_resumes_in_mid_round(extra, layout, tmp_path):
    name = "smollm2/gsm8k-local-steps"
    options = [*shrunk.overrides(name, tmp_path), "--loco.local_steps=3", "--logging_steps=3", *extra]
    results = run_ranks(interrupt_and_resume, name, options, {}, tmp_path / "out", join=False, **layout)

    record, resumed = read_record(tmp_path / "out"), results[0][1]
    assert_same_weights(tmp_path / "out", tmp_path / "cut")
    assert (record.tokens, record.eval_loss, record.loco) == (resumed.tokens, resumed.eval_loss, resumed.loco)
    assert (record.recipe["loco"]["local_steps"], record.loco["loco/rounds"]) == (3, 1)
    assert record.tokens > 16 * 30 and record.eval_loss < record.initial_eval_loss - 0.005
    model = AutoModelForCausalLM.from_pretrained(tmp_path / "out")
    assert held_out_loss(model, load_recipe(name, options).data) == pytest.approx(record.eval_loss, abs=0.03)


def test_local_steps_are_off_in_a_baseline_and_refused_early_under_full_sharding():
    assert load_recipe("smollm2/gsm8k-local-steps", baseline=True).loco == LoCoConfig(bits=16)
    with pytest.raises(LoCoError, match="HSDP"):
        load_recipe("smollm2/gsm8k", environ={"LOCO_LOCAL_STEPS": "16"})
