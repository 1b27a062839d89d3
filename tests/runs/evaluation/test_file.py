"""`loco eval RUN --data FILE`, on models whose answers are known."""

import json
import os
import shutil
import statistics
from pathlib import Path

import datasets
import pytest
import torch
from transformers import AutoModelForCausalLM

from loco_hf.cli import main
from loco_hf.runs.evaluation.results import read_scores
from loco_hf.runs.training.record import RunRecord, read_record, write_record
from tests.runs import shrunk
from tests.runs.evaluation.support import (
    WORDS,
    random_model,
    reciting_model,
    save,
    save_adapter,
    tokenizer,
    write_rows,
)
from tests.workers import run_ranks

TEMPLATE = (
    "{% for m in messages %}"
    "{{ 'Question: ' + m.content + ' Answer: ' if m.role == 'user' else m.content + ' </s> ' }}"
    "{% endfor %}"
)


def chat(*turns):
    return {"messages": [{"role": ("user", "assistant")[i % 2], "content": t} for i, t in enumerate(turns)]}


CHATS = [chat("?", "red 7"), chat("7 7 7", "red"), chat("blue", "red 7 7"), chat("7", "blue", "? ?", "red 7")]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    write_rows(tmp_path / "chats.jsonl", CHATS)
    write_rows(tmp_path / "train.jsonl", [chat("1,200", "7")])
    save_chat_model(reciting_model("blue"), "base")
    save_chat_model(reciting_model("red", "7"), "run")
    record("run")
    return tmp_path


def save_chat_model(model, name, template=TEMPLATE):
    (save(model, Path(name)) / "chat_template.jinja").write_text(template)


def record(name, model="base", **data):
    recipe = {"model_name_or_path": model, "data": {"path": "train.jsonl", **data}, "output_dir": name}
    write_record(RunRecord("mine", recipe, False, 1, 1, 1, 1.0), name)
    Path(name, "resolved_recipe.yaml").write_text(json.dumps(recipe))


def score(command):
    """Run `loco eval`, and return the newest scores by task and metric."""
    name = command.split()[0]
    shutil.rmtree(Path(name, "eval"), ignore_errors=True)
    assert main(["eval", *command.split()]) == 0
    return {f"{s.task} {s.metric.removesuffix(',none')}": s for s in read_scores(Path(name))[0]}


def samples(name):
    return [json.loads(line) for line in next(Path(name).glob("eval/samples_*")).read_text().splitlines()]


def answer_loss(model, chats):
    """The mean loss on the answers and their end tokens, one row at a time, with labels made by hand."""
    total = count = 0
    for row in chats:
        words, labels = [], []
        for message in row["messages"]:
            is_answer = message["role"] == "assistant"
            part = f"{message['content']} </s>" if is_answer else f"Question: {message['content']} Answer:"
            words += map(WORDS.index, part.split())
            labels += [WORDS.index(word) if is_answer else -100 for word in part.split()]
        tokens = len(labels) - labels.count(-100)
        total += model(torch.tensor([words]), labels=torch.tensor([labels])).loss.item() * tokens
        count += tokens
    return total / count


def test_chats_are_scored_before_and_after_training_through_to_the_report(capsys):
    scores = score("run --data chats.jsonl")
    loss, match = scores["chats.jsonl loss"], scores["chats.jsonl exact_match"]
    assert loss.value == pytest.approx(answer_loss(reciting_model("red", "7"), CHATS))
    assert loss.before.value == pytest.approx(answer_loss(reciting_model("blue"), CHATS))
    # An answer that is too short or too long is wrong, and each of a chat's answers counts.
    assert (match.value, match.before.value, match.rows) == (2 / 5, 1 / 5, 4)
    last = samples("run")[-1]
    assert (last["expected"], last["after"]["written"]) == (["blue", "red 7"], ["red 7", "red 7"])
    assert main(["report", "run"]) == 0
    for printed in capsys.readouterr().out.split("Results:"):
        assert "before training after training" in " ".join(printed.split())
        assert printed.index("20.0 ±") < printed.index("40.0 ±") and "Caution" not in printed


def test_the_error_is_that_of_a_mean_over_rows():
    write_rows(Path("rows.jsonl"), [chat("?", answer) for answer in ("red 7", "red 7", "red 7", "7")])
    match = score("run --data rows.jsonl")["rows.jsonl exact_match"]
    assert match.stderr == pytest.approx(statistics.stdev([1, 1, 1, 0]) / 2)


@pytest.mark.parametrize("kind", ["gpt2", "mixtral"])
def test_batches_and_the_models_own_settings_change_nothing(kind):
    settings = (
        {"num_local_experts": 2, "output_router_logits": True} if kind == "mixtral" else {"n_positions": 20}
    )
    model = random_model(kind, initializer_range=1.0, **settings)
    model.generation_config.update(
        do_sample=True, repetition_penalty=9.0, min_new_tokens=9, max_new_tokens=300
    )
    save_chat_model(model, "model")
    loss = score("model --data chats.jsonl --max-new-tokens 6")["chats.jsonl loss"]
    model.config.output_router_logits = False
    assert loss.value == pytest.approx(answer_loss(model, CHATS), rel=1e-5) and loss.before is None
    for row, sample in zip(CHATS, samples("model"), strict=True):
        ids = tokenizer()(f"Question: {row['messages'][0]['content']} Answer:")["input_ids"]
        written = []
        while len(written) < 6 and (
            token := int(model(torch.tensor([ids + written])).logits[0, -1].argmax())
        ):
            written.append(token)
        assert sample["after"]["written"][0] == tokenizer().decode(written)
    score("model --data chats.jsonl")  # No answer runs past the model's last position.


def test_a_long_answer_is_written_to_its_end_and_a_wrong_one_is_given_up():
    model = reciting_model("7")
    model.lm_head.weight[WORDS.index("7"), WORDS.index("7")] = 2  # It never stops.
    save_chat_model(model, "model")
    write_rows(Path("rows.jsonl"), [chat("?", " ".join([word] * 100)) for word in ("7", "red")])
    assert score("model --data rows.jsonl")["rows.jsonl exact_match"].value == 0
    assert [len(sample["after"]["written"][0].split()) for sample in samples("model")] == [101, 16]


def test_an_answer_ends_at_the_templates_own_stop_token():
    model, words = reciting_model("red", "####", "blue"), tokenizer()
    words.add_special_tokens({"additional_special_tokens": ["####"]})
    save_chat_model(model, "model", TEMPLATE.replace("</s>", "####"))
    words.chat_template = TEMPLATE.replace("</s>", "####")
    words.save_pretrained("model")
    assert score("model --data chats.jsonl")["chats.jsonl exact_match"].value == 1 / 5


def test_an_adapter_is_set_against_its_base():
    save_chat_model(random_model(vocab_size=16), "padded")
    adapter = save_adapter("padded", "adapter", modules_to_save=["lm_head"])
    loss = score("adapter --data chats.jsonl")["chats.jsonl loss"]
    assert loss.value == pytest.approx(answer_loss(adapter, CHATS))
    assert loss.before.value == pytest.approx(
        answer_loss(AutoModelForCausalLM.from_pretrained("padded"), CHATS)
    )


def test_rows_that_were_trained_on_are_named_and_the_others_scored_apart(capsys):
    Path("train.csv").write_text(
        "Question,Answer\n?,red 7\nblue,red 7 7\n7,7\n"
    )  # two of them, in another form
    record("run", path="train.csv")
    scores = score("run --data chats.jsonl")
    assert [sample["trained_on"] for sample in samples("run")] == [True, False, True, False]
    new = scores["chats.jsonl (not trained on) loss"]
    assert new.rows == 2 and new.value == pytest.approx(answer_loss(reciting_model("red", "7"), CHATS[1::2]))
    assert main(["report", "run"]) == 0
    assert capsys.readouterr().out.count("2 of the 4 rows scored from chats.jsonl were trained on") == 2


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda: os.utime("train.jsonl", (4e9, 4e9)), "has been written to since"),
        (lambda: os.remove("train.jsonl"), "cannot be read"),
        (lambda: record("run", path="org/data"), "is not in a local file"),
    ],
)
def test_it_says_when_it_cannot_tell_what_was_trained_on(change, reason):
    change()
    assert reason in score("run --data chats.jsonl")["chats.jsonl loss"].caution


def test_plain_text_has_a_loss_and_its_documents_are_compared():
    Path("train.txt").write_text("blue blue\nred 7 ?\n")
    Path("test.txt").write_text("red 7 ?\n7 7\n")
    record("run", path="train.txt")
    (loss,) = score("run --data test.txt").values()
    ids = torch.tensor([tokenizer()("red 7 ? </s> 7 7 </s>")["input_ids"]])
    assert loss.value == pytest.approx(reciting_model("red", "7")(ids, labels=ids).loss.item())
    assert "1 of the 2 documents" in loss.caution


def test_pairs_get_the_runs_columns_and_prompt_and_a_folder_its_test_split():
    Path("data").mkdir()
    Path("data/train.csv").write_text("in,out\n7,7\n")
    Path("data/test.csv").write_text("in,out\nblue,red 7\n")
    columns = {"prompt_column": "in", "completion_column": "out", "prompt_template": "? {prompt} Answer: "}
    record("run", path="data", **columns)
    assert score("run --data data")["data/test.csv exact_match"].value == 1
    assert samples("run")[0]["text"] == "? blue Answer: red 7 </s>"
    assert score("run --data chats.jsonl")["chats.jsonl exact_match"].value == 2 / 5  # without those columns
    Path("other.csv").write_text("a,b\n7,red 7\n")
    assert score("run --data other.csv --data.prompt_column a --data.completion_column b")


def test_an_answer_that_is_cut_counts_only_in_the_loss(capsys):
    record("run", max_length=6)
    assert score("run --data chats.jsonl --limit 3")["chats.jsonl exact_match"].value == 1
    assert [sample["expected"] for sample in samples("run")] == [["red 7"], [], []]
    assert "counts only in the loss: 2" in capsys.readouterr().err
    assert score("run --data chats.jsonl --data.max_length 64")["chats.jsonl exact_match"].value == 2 / 5


def test_without_the_original_model_the_trained_one_is_still_scored(capsys):
    os.rename("base", "moved")
    assert score("run --data chats.jsonl")["chats.jsonl loss"].before is None
    assert "no score before training" in capsys.readouterr().err
    assert score("run --data chats.jsonl --base moved")["chats.jsonl exact_match"].before.value == 1 / 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--data typo.jsonl", "typo.jsonl"),
        ("--data bad.jsonl", "bad.jsonl, line 2"),
        ("--data chats.jsonl --num-fewshot 2", "is for --tasks"),
        ("--data chats.jsonl --model-args load_in_4bit=True", "is for --tasks"),
        ("--data chats.jsonl --data.max_length 2", "No answer"),
        ("--data chats.jsonl --data.text_column text", "no column"),
        ("--data chats.jsonl --tasks qa_local --data.encoding cp1252", "without --tasks"),
    ],
)
def test_bad_input_names_its_cause(capsys, options, message):
    write_rows(Path("bad.jsonl"), [CHATS[0], chat("?")])
    assert main(["eval", "run", *options.split()]) == 1
    assert message in capsys.readouterr().err and not list(Path("run").glob("eval/*"))


def train_in(folder, options):
    os.chdir(folder)
    datasets.config.HF_DATASETS_CACHE = folder / "cache"
    return main(["train", *options])


@pytest.mark.slow
@pytest.mark.parametrize("lora", ["false", "true"])
def test_the_held_out_rows_score_as_they_did_in_training(folder, lora):
    shrunk.save_model(folder / "tiny")
    write_rows(folder / "many.jsonl", [{"messages": shrunk.chat(i) + shrunk.chat(i**3)} for i in range(40)])
    options = (
        f"--model tiny --data many.jsonl --output_dir out --max_steps 3 --learning_rate 1e-2 --lora {lora}"
    )
    options += " --per_device_eval_batch_size 4 --bf16 false --eval_on_start true"
    assert run_ranks(train_in, folder, options.split(), world=1, join=False) == [0]
    loss, run = score("out --data many.jsonl")["many.jsonl (not trained on) loss"], read_record("out")
    assert loss.rows == 4 and loss.value < loss.before.value
    assert (loss.before.value, loss.value) == pytest.approx((run.initial_eval_loss, run.eval_loss), rel=1e-5)
