import itertools
import json

import datasets
import pytest
from tokenizers.processors import TemplateProcessing

from loco_hf.errors import LoCoError
from loco_hf.runs.data.loading import Collator, load_data
from loco_hf.runs.recipe.schema import DataSpec
from loco_hf.runs.training.model import byte_tokenizer

CHAT = [
    {"role": "system", "content": "Be brief."},
    {"role": "user", "content": "Hé?"},
    {"role": "assistant", "content": "Oui, é."},
    {"role": "user", "content": "More?"},
    {"role": "assistant", "content": "No."},
]
# Like reasoning models' templates, it writes the last answer differently from earlier ones.
THINKING = (
    "{% for m in messages %}<{{ m.role }}>{{ '[t]' if loop.last and m.role == 'assistant' else '' }}"
    "{{ m.content }}</s>\n{% endfor %}{{ '<assistant>' if add_generation_prompt else '' }}"
)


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
        (tmp_path / "rows.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
        return load_data(
            DataSpec(options.pop("path", str(tmp_path / "rows.jsonl")), **options), tokenizer, seed
        )

    return load


def learnt(tokenizer, sequence):
    assert all(label in (-100, token) for token, label in zip(*sequence.values(), strict=True))
    return tokenizer.decode([label for label in sequence["labels"] if label != -100])


def test_loss_falls_on_the_answer_and_its_end_token(load, tokenizer):
    [sequence] = load([{"prompt": "Hé?", "completion": "Oui."}]).train
    assert tokenizer.decode(sequence["input_ids"]) == "<s>Hé?\nOui.</s>"
    assert learnt(tokenizer, sequence) == "Oui.</s>"


def test_a_base_tokenizer_is_given_a_chat_template(load, tokenizer):
    [sequence] = load([{"messages": CHAT}]).train
    assert tokenizer.decode(sequence["input_ids"]).startswith(
        "<s>### System:\nBe brief.\n\n### User:\nHé?\n\n"
    )
    assert learnt(tokenizer, sequence) == "Oui, é.</s>No.</s>"


def test_a_models_own_template_is_kept(load, tokenizer):
    tokenizer.chat_template = THINKING
    [sequence] = load([{"messages": CHAT}]).train
    assert learnt(tokenizer, sequence) == "Oui, é.</s>[t]No.</s>"

    tokenizer.chat_template = "{{ raise_exception('No system role') }}"
    with pytest.raises(LoCoError, match=r"rows\.jsonl, line 1: .*No system role.*chat_template plain"):
        load([{"messages": CHAT}])
    assert len(load([{"messages": CHAT}], chat_template="plain").train) == 1


def test_padding_is_neither_seen_nor_learnt(load, tokenizer):
    data = load([{"prompt": "a", "completion": "b"}, {"prompt": "a", "completion": "bcd"}])
    batch = Collator(tokenizer.eos_token_id)(list(data.train))
    assert batch["attention_mask"][0].tolist() == [1, 1, 1, 1, 1, 0, 0]
    assert batch["labels"][0, -3:].tolist() == [tokenizer.eos_token_id, -100, -100]


def test_long_rows_are_cut_or_dropped_and_counted(load):
    rows = [{"prompt": "a" * n, "completion": "b" * 4} for n in (1, 5, 20)]
    data = load(rows, max_length=10)
    assert [len(sequence["input_ids"]) for sequence in data.train] == [8, 10]
    assert "1 cut short, 1 dropped" in data.summary
    with pytest.raises(LoCoError, match=r"Raise `data\.max_length`"):
        load(rows[2:], max_length=10)


def test_packing_keeps_every_token(load, tokenizer):
    data = load([{"text": "abcde"}, {"text": "fghi"}], max_length=5)
    assert [tokenizer.decode(row["input_ids"]) for row in data.train] == ["<s>abcd", "e</s><s>fg", "hi</s>"]
    assert [learnt(tokenizer, row) for row in data.train] == ["abcd", "</s><s>fg", "i</s>"]


@pytest.mark.parametrize("streaming", [False, True])
def test_held_out_rows_are_never_trained_on_and_do_not_depend_on_the_seed(streaming, load):
    rows = [{"text": f"{i:04}"} for i in range(50)]
    data, other = (load(rows, seed, max_length=6, streaming=streaming) for seed in (0, 1))
    held_out = {tuple(sequence["input_ids"]) for sequence in data.held_out}
    trained = [tuple(sequence["input_ids"]) for sequence in itertools.islice(data.train, 90)]
    assert (len(held_out), len(set(trained)), held_out & set(trained)) == (5, 45, set())
    assert list(data.held_out) == list(other.held_out)
    if streaming:
        assert len(trained) == 90 and trained[:45] != trained[45:]


def test_an_edited_file_is_not_served_from_the_cache(load, tokenizer):
    assert [learnt(tokenizer, load([{"text": text}]).train[0]) for text in "ab"] == ["a</s>", "b</s>"]


@pytest.mark.parametrize("streaming", [False, True])
def test_hub_splits_are_asked_for_as_the_recipe_says(streaming, load, tmp_path, monkeypatch):
    load_dataset, asked = datasets.load_dataset, set()

    def from_disk(path, name, *, revision, split, streaming):
        asked.add((path, name, revision, split, streaming))
        return load_dataset(
            "json", data_files={split: str(tmp_path / "rows.jsonl")}, split=split, streaming=streaming
        )

    monkeypatch.setattr(datasets, "load_dataset", from_disk)
    options = {"path": "org/set", "name": "main", "revision": "abc", "eval_split": "test", "eval_size": 3}
    data = load([{"text": "abcd"}] * 9, max_length=6, streaming=streaming, **options)
    assert asked == {("org/set", "main", "abc", split, streaming) for split in ("train", "test")}
    assert len(data.held_out) == 3
