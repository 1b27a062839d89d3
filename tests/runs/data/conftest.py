import json

import datasets
import pytest
from tokenizers.processors import TemplateProcessing

from loco_hf.runs.data.loading import load_data
from loco_hf.runs.data.tokens import decode_parts
from loco_hf.runs.recipe.schema import DataSpec
from loco_hf.runs.training.model import byte_tokenizer


@pytest.fixture
def tokenizer():
    """Adds a start token, as Llama's does."""
    tokenizer = byte_tokenizer()
    tokenizer.add_special_tokens({"bos_token": "<s>"})
    start = [("<s>", tokenizer.bos_token_id)]
    tokenizer.backend_tokenizer.post_processor = TemplateProcessing("<s> $A", special_tokens=start)
    return tokenizer


@pytest.fixture
def load(tmp_path, tokenizer, monkeypatch):
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")

    def load(rows, seed=0, **options):
        if rows is not None:
            (tmp_path / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        return load_data(
            DataSpec(options.pop("path", str(tmp_path / "rows.jsonl")), **options), tokenizer, seed
        )

    return load


@pytest.fixture
def seen(tokenizer):
    """Decodes a sequence of the training data, with what is trained on in brackets."""

    def seen(data, index=0):
        pieces = decode_parts(data.train[index], tokenizer)
        return "".join(f"[{text}]" if trained else text for text, trained in pieces)

    return seen
