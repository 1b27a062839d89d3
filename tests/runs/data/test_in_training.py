"""What a run of `loco train` does with what it knows of its data."""

import json

import datasets
import pytest
from transformers import AutoTokenizer, GenerationConfig

from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training import worker
from loco_hf.runs.training.model import byte_tokenizer
from tests.runs import shrunk
from tests.runs.data.test_chat import BARE
from tests.workers import run_ranks


def train_and_resume(folder):
    datasets.config.HF_DATASETS_CACHE = folder / "cache"
    said = []
    for steps, answer in ((1, "Oak."), (2, "Oak."), (3, "Elm.")):
        (folder / "rows.jsonl").write_text((json.dumps({"prompt": "Tree?", "completion": answer}) + "\n") * 9)
        options = [*shrunk.overrides("quickstart", folder), f"--data={folder / 'rows.jsonl'}"]
        options += [f"--tokenizer_name_or_path={folder / 'tokenizer'}", f"--output_dir={folder / 'run'}"]
        options += ["--data.max_length=64", f"--max_steps={steps}", "--resume_from_checkpoint=true"]
        lines = []
        worker.train(load_recipe("quickstart", options, environ={}), lines.append)
        said.append("\n".join(lines))
    return said


@pytest.mark.slow
def test_the_saved_model_stops_at_the_stop_token_and_a_resume_on_other_tokens_warns(tmp_path):
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(["<stop>"], special_tokens=True)
    tokenizer.chat_template = BARE.replace("</s>", "<stop>")
    tokenizer.save_pretrained(tmp_path / "tokenizer")
    first, same, changed = run_ranks(train_and_resume, tmp_path, join=False)[0]

    assert "The answers end in <stop>" in first
    stops = GenerationConfig.from_pretrained(tmp_path / "run").eos_token_id
    assert AutoTokenizer.from_pretrained(tmp_path / "run").convert_ids_to_tokens(stops) == ["</s>", "<stop>"]
    assert "Resuming" in same and "tokens;" not in same and "hash" not in same
    assert "Warning: that run had other tokens" in changed
