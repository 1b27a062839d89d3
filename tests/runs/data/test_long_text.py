import random
from pydoc_data.topics import topics

import pytest
import tokenizers
from tokenizers import models, normalizers, pre_tokenizers, processors, trainers
from transformers import PreTrainedTokenizerFast

from loco_hf.runs.data import long_text

PROSE = " ".join(topics.values())[:30_000]


def trained_tokenizer(style):
    backend = tokenizers.Tokenizer(models.Unigram() if style == "t5" else models.BPE())
    if style == "gpt2":
        backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=True)
    elif style == "llama2":  # The whole text is one word to it.
        backend.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
    else:
        backend.normalizer, backend.pre_tokenizer = normalizers.NFKC(), pre_tokenizers.Metaspace()
    options = {"vocab_size": 600, "special_tokens": ["<s>", "</s>", "<unk>"], "show_progress": False}
    trainer = (
        trainers.UnigramTrainer(unk_token="<unk>", **options)
        if style == "t5"
        else trainers.BpeTrainer(**options)
    )
    backend.train_from_iterator([*PROSE[:9000].splitlines(), "-" * 70, "0123456789 漢字é"], trainer)
    backend.post_processor = processors.TemplateProcessing(
        "<s> $A </s>", special_tokens=[("<s>", 0), ("</s>", 1)]
    )
    return PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>")


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(long_text, "PIECE_CHARACTERS", 2048)
    monkeypatch.setattr(long_text, "_MARGIN", 128)


@pytest.mark.parametrize("style", ["gpt2", "llama2", "t5"])
def test_the_pieces_give_the_tokens_of_the_whole(style):
    tokenizer, generator = trained_tokenizer(style), random.Random(0)
    mixed = "".join(
        generator.choices(["漢", "字", "e\u0301", "é", " ", "  ", "7", "</s>", "the", "😀"], k=9000)
    )
    for text in (PROSE, mixed, "a" + "-" * 9001 + " b", PROSE[:3000] + " " * 7000 + "end"):
        pieces = list(long_text.tokenize_in_pieces(text, tokenizer))
        assert [token for piece in pieces for token in piece] == tokenizer(text)["input_ids"]


def test_the_tokenizer_never_gets_a_long_line_at_once(load, tokenizer, tmp_path, monkeypatch):
    line = " ".join(PROSE.split())
    (tmp_path / "line.txt").write_text(f"One.\n{line}\nTwo.\n", encoding="utf-8")
    expected = tokenizer(f"One.</s><s>{line}</s><s>Two.</s>")["input_ids"]
    call, sizes = type(tokenizer).__call__, []

    def measured(self, text, **options):
        sizes.append(len("".join(text)))
        return call(self, text, **options)

    monkeypatch.setattr(type(tokenizer), "__call__", measured)
    data = load(None, path=str(tmp_path / "line.txt"), eval_size=0)
    assert [token for sequence in data.train for token in sequence["input_ids"]] == expected
    assert max(sizes) == long_text.PIECE_CHARACTERS
