import itertools
from pathlib import Path

import datasets
import pytest

from loco_hf.errors import LoCoError
from loco_hf.runs.data import sources
from loco_hf.runs.data.loading import Collator
from loco_hf.runs.recipe.schema import DataSpec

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


def trained_on(tokenizer, sequence):
    assert all(label in (-100, token) for token, label in zip(*sequence.values(), strict=True))
    return tokenizer.decode([label for label in sequence["labels"] if label != -100])


def test_loss_falls_on_the_answer_and_its_end_token(load, tokenizer):
    [sequence] = load([{"prompt": "Hé?", "completion": "Oui."}]).train
    assert tokenizer.decode(sequence["input_ids"]) == "<s>Hé?\nOui.</s>"
    assert trained_on(tokenizer, sequence) == "Oui.</s>"


def test_a_base_tokenizer_is_given_a_chat_template(load, tokenizer):
    [sequence] = load([{"messages": CHAT}]).train
    assert tokenizer.decode(sequence["input_ids"]).startswith(
        "<s>### System:\nBe brief.\n\n### User:\nHé?\n\n"
    )
    assert trained_on(tokenizer, sequence) == "Oui, é.</s>No.</s>"


def test_a_models_own_template_is_kept(load, tokenizer):
    tokenizer.chat_template = THINKING
    [sequence] = load([{"messages": CHAT}]).train
    assert trained_on(tokenizer, sequence) == "Oui, é.</s>[t]No.</s>"

    tokenizer.chat_template = "{{ raise_exception('No system role') }}"
    with pytest.raises(LoCoError, match=r"rows\.jsonl, line 1: .*No system role.*chat_template plain"):
        load([{"messages": CHAT}])
    assert len(load([{"messages": CHAT}], chat_template="plain").train) == 1


def test_padding_is_neither_seen_nor_trained_on(load, tokenizer):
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
    assert [trained_on(tokenizer, row) for row in data.train] == ["abcd", "</s><s>fg", "i</s>"]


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
    assert [trained_on(tokenizer, load([{"text": text}]).train[0]) for text in "ab"] == ["a</s>", "b</s>"]


def test_tokens_made_by_other_code_are_not_served_from_the_cache(load, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "STAMP_SECONDS", 0)
    load([{"messages": CHAT}])
    load(None)
    assert len(list(tmp_path.rglob("*.arrow"))) == 1
    read = Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path.name == "answers.py"))
    load(None)
    assert len(list(tmp_path.rglob("*.arrow"))) == 2


def test_a_warm_cache_reads_no_file_and_says_the_same(load, tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "STAMP_SECONDS", 0)
    monkeypatch.setattr(sources, "QUICK_BYTES", 0)
    cold = load([{"messages": CHAT}, {}, {"messages": CHAT, "id": 7}])
    real_open = open

    def guarded(path, *args, **kwargs):
        assert "rows.jsonl" not in str(path)
        return real_open(path, *args, **kwargs)

    monkeypatch.setattr("builtins.open", guarded)
    sources.check_local_rows(DataSpec(str(tmp_path / "rows.jsonl")))
    warm = load(None)
    assert (warm.summary, list(warm.train)) == (cold.summary, list(cold.train))


def test_a_large_file_that_will_be_streamed_is_checked_first(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "QUICK_BYTES", 0)
    (tmp_path / "rows.jsonl").write_text('{"text": "a"}\n{')
    with pytest.raises(LoCoError, match="line 2"):
        sources.check_local_rows(DataSpec(str(tmp_path / "rows.jsonl"), streaming=True))


def test_the_summary_names_the_files_and_all_that_is_not_used(load, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    files = {
        "a_train.jsonl": '{"prompt": "a", "completion": "b"}\n{}\n{"text": "c", "Late": 1}',
        "b_train.csv": "",
        "a_test.csv": ",prompt,completion\n0,a,nan\n1,a,b",
        "notes.md": "",
    }
    for name, content in files.items():
        (tmp_path / "data" / name).write_text(content)
    assert load(None, path="data", eval_size=1).summary.splitlines() == [
        "2 sequences of up to 2048 tokens from a_train.jsonl, b_train.csv; 1 of 2 held out from a_test.csv.",
        "  files skipped (not data files): notes.md",
        "  columns read: prompt, completion, text",
        "  not used: Late, unnamed column 1",
        "  empty rows, dropped: 1 (at data/a_train.jsonl, line 2)",
        "  files without rows: 1 (at data/b_train.csv)",
        "  rows with a cell that reads nan, trained on as text: 1 (at data/a_test.csv, line 2)",
    ]


@pytest.fixture
def asked(tmp_path, monkeypatch):
    """Serves the rows as a Hub data set, and lists the requests for it."""
    load_dataset, asked = datasets.load_dataset, []

    def from_disk(path, name, *, revision, split, streaming):
        asked.append((path, name, revision, split, streaming))
        return load_dataset(
            "json", data_files={split: str(tmp_path / "rows.jsonl")}, split=split, streaming=streaming
        )

    monkeypatch.setattr(datasets, "load_dataset", from_disk)
    return asked


@pytest.mark.parametrize("streaming", [False, True])
def test_each_hub_split_is_asked_for_once_as_the_recipe_says(streaming, load, asked):
    options = {"path": "org/set", "name": "main", "revision": "abc", "eval_split": "test", "eval_size": 3}
    data = load([{"text": "abcd"}] * 9, max_length=6, streaming=streaming, **options)
    assert len(list(itertools.islice(data.train, 30))) == (30 if streaming else 9)
    assert asked == [("org/set", "main", "abc", split, streaming) for split in ("train", "test")]
    assert len(data.held_out) == 3


def test_bad_rows_from_the_hub_are_dropped_and_counted(load, asked):
    rows = [{"prompt": "a", "completion": answer} for answer in (None, "b", " ", "c")]
    data = load(rows, path="org/set")
    assert len(data.train) == 2
    assert "rows dropped as `completion` is empty: 2 (first at org/set (train), row 1)" in data.summary
    with pytest.raises(LoCoError, match=r"no rows to train on.*row 1: `completion` is empty\.$"):
        load(rows[2:3], path="org/set")


def test_a_cache_that_cannot_be_written_is_named(load, tmp_path):
    (tmp_path / "cache").touch()
    with pytest.raises(LoCoError, match="HF_DATASETS_CACHE"):
        load([{"text": "a"}])


@pytest.mark.parametrize("key", ["split", "eval_split"])
def test_a_slice_of_a_local_file_is_refused(key, load):
    with pytest.raises(LoCoError, match=f"`data.{key}` is .* only a Hub data set can be sliced"):
        load([{"text": "a"}], **{key: "train[:5]"})
