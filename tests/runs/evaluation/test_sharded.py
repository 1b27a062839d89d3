import os
import pickle
import shutil
import subprocess
import sys

import pytest
import torch
from peft import PeftModel
from transformers import AutoModelForCausalLM

from loco_hf import LoCoError
from loco_hf.cli import main
from loco_hf.runs.evaluation.model import SHARDS, find_model, model_arguments
from loco_hf.runs.evaluation.model import join as join_shards
from loco_hf.runs.evaluation.results import read_scores
from tests.runs.evaluation import support
from tests.workers import run_ranks


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sharded")
    launch = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "HF_HUB_OFFLINE": "1", "CUDA_VISIBLE_DEVICES": ""}
    subprocess.run(
        [*launch, "--nproc-per-node=2", support.__file__, folder], check=True, timeout=240, env=environment
    )
    return folder


@pytest.fixture
def copy(root, tmp_path):
    return shutil.copytree(root / "tied" / "checkpoint-1", tmp_path / "checkpoint-1")


def join(checkpoint, base, target):
    source = find_model(str(checkpoint), base and str(base))
    join_shards(source, target)
    return model_arguments(source, target)


@pytest.mark.parametrize("kind", support.SHARDED)
def test_the_joined_model_is_the_trained_one(root, tmp_path, kind):
    base = root / f"{kind}-base"
    assert (root / kind / "checkpoint-1" / SHARDS).is_dir()
    arguments = join(root / kind / "checkpoint-1", None if kind == "lora" else base, tmp_path)
    model = AutoModelForCausalLM.from_pretrained(arguments["pretrained"])
    if kind == "lora":
        model = PeftModel.from_pretrained(model, arguments["peft"])
    trained = torch.load(root / f"{kind}-logits.pt")
    torch.testing.assert_close(model(support.PROBE).logits, trained)
    assert not torch.allclose(AutoModelForCausalLM.from_pretrained(base)(support.PROBE).logits, trained)


def test_a_checkpoint_scores_as_its_export_does(root, copy, tmp_path):
    shutil.copytree(root / "tied-base", tmp_path, dirs_exist_ok=True)  # the run's folder, with other weights
    data = support.write_rows(tmp_path / "rows.jsonl", [{"text": "red ? Answer: #### 1,200"}])
    values = []
    for model, extra in (
        (copy, ["--export", tmp_path / "export"]),
        (tmp_path / "export", []),
        (tmp_path, []),
    ):
        assert main(list(map(str, ["eval", model, "--tasks", "text_local", "--data", data, *extra]))) == 0
        values.append(read_scores(model)[0][0].value)
    assert values[0] == values[1] != values[2]
    assert not list(copy.glob("eval/joined-*"))


def test_another_models_config_is_refused(root, copy, tmp_path):
    with pytest.raises(LoCoError, match="does not fit the model"):
        join(copy, root / "moe-base", tmp_path / "joined")
    with pytest.raises(LoCoError, match="--base"):
        join(copy, None, tmp_path / "joined")


def test_a_missing_or_short_shard_is_named(root, copy, tmp_path):
    shard = copy / SHARDS / "__1_0.distcp"
    shard.write_bytes(shard.read_bytes()[:100])
    with pytest.raises(LoCoError, match="cut short"):
        join(copy, root / "tied-base", tmp_path / "joined")
    shard.unlink()
    with pytest.raises(LoCoError, match="lacks __1_0"):
        join(copy, root / "tied-base", tmp_path / "joined")


def test_the_index_runs_no_code(root, copy, tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    (copy / SHARDS / ".metadata").write_bytes(pickle.dumps(MakesAFolder()))
    with pytest.raises(LoCoError, match="no part of an index"):
        join(copy, root / "tied-base", tmp_path / "joined")
    assert not (tmp_path / "ran").exists()


def evaluate_on_a_rank(arguments):
    import lm_eval.evaluator

    lm_eval.evaluator.add_env_info = lambda results: None  # it runs pip, for seconds
    return main(arguments)


def test_under_a_launcher_one_rank_joins_for_all(root, tmp_path):
    rows = support.write_rows(tmp_path / "rows.jsonl", [{"text": "red blue 7"}] * 2)
    options = f"--base {root}/tied-base --tasks text_local --data {rows} --output {tmp_path}".split()
    results = run_ranks(
        evaluate_on_a_rank, ["eval", str(root / "tied" / "checkpoint-1"), *options], join=False
    )
    assert results == [0, 0]
    assert [printed.count("Joining the shards") for printed in results.output] == [1, 0]
    assert read_scores(tmp_path)[0] and not list(tmp_path.glob("eval/joined-*"))
