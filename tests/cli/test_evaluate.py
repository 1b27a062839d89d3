"""`loco eval` on real lm-eval, offline, with a model whose answers are known."""

import json
import os
import sys

import pytest
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM

from loco_hf.cli import main
from loco_hf.runs.evaluation.job import default_dtype
from loco_hf.runs.evaluation.results import read_scores
from loco_hf.runs.files.shipped import shipped_dir
from loco_hf.runs.training.record import RunRecord, write_record
from tests.runs.evaluation.support import (
    cached_revisions,
    random_model,
    reciting_model,
    save,
    save_adapter,
    write_rows,
)

SUMS = [
    {"question": f"red {index}", "answer": f"7 #### {n}"}
    for index, n in enumerate(["1200", "7", "1,200", "12"])
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.setattr("lm_eval.evaluator.add_env_info", lambda results: None)  # it runs pip, for seconds
    save(reciting_model("####", "1,200"), tmp_path / "model")
    write_rows(tmp_path / "sums.jsonl", SUMS)
    return tmp_path


def loco(command):
    return main(command.split())


def values(folder):
    return {f"{score.task} {score.metric}": score.value for score in read_scores(folder)[0]}


def prompts(folder, task):
    lines = next(folder.glob(f"eval/samples_{task}_*.jsonl")).read_text().splitlines()
    # A row is logged once for each filter.
    return list(dict.fromkeys(json.loads(line)["arguments"]["gen_args_0"]["arg_0"] for line in lines))


def test_gsm8k_from_a_file_through_to_the_report(folder, capsys):
    assert loco("eval model --tasks gsm8k_local --data sums.jsonl --output before") == 0
    assert "50.0 ± 28.9 %" in capsys.readouterr().out
    assert list(values(folder / "before").values()) == [0.5, 0.5]
    assert prompts(folder / "before", "gsm8k_local")[0] == "Question: red 0\nAnswer:"

    save(reciting_model("7"), folder / "other")  # right once, but without the ####
    assert loco("eval other --tasks gsm8k_local --data sums.jsonl --batch-size 3") == 0
    assert loco("report before other") == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "strict-match 0 4 50.0 ± 28.9 % 0.0 ± 0.0 %" in text
    assert "flexible-extract 0 4 50.0 ± 28.9 % 25.0 ± 25.0 %" in text
    assert "Caution" not in text


def test_each_task_of_a_suite_gets_its_own_shots(folder):
    write_rows(folder / "shots.jsonl", [{"question": "blue", "answer": "#### 7"}] * 2)
    (folder / "suite.yaml").write_text("task: [{task: gsm8k_local, num_fewshot: 2}, qa_local]")
    assert loco("eval model --suite suite.yaml --data sums.jsonl --fewshot-data shots.jsonl --limit 1") == 0
    question = "Question: red 0\nAnswer:"
    assert prompts(folder / "model", "gsm8k_local") == ["Question: blue\nAnswer: #### 7\n\n" * 2 + question]
    assert prompts(folder / "model", "qa_local") == [question]


def test_short_answers_and_choices(folder):
    save(reciting_model("red"), folder / "red")
    rows = [
        {"Question": "?", "choices": ["blue", "red"], "answer": word}
        for word in ("red", "red", "red", "blue")
    ]
    write_rows(folder / "rows.jsonl", rows)
    assert loco("eval red --tasks qa_local,choice_local --data rows.jsonl") == 0
    assert list(values(folder / "red").values()) == [0.75] * 3


def test_an_adapter_is_applied_and_plain_lm_eval_agrees(folder, monkeypatch):
    from lm_eval.__main__ import cli_evaluate
    from lm_eval.tasks import TaskManager

    torch.manual_seed(0)
    config = LoraConfig(r=2, target_modules=["lm_head"], init_lora_weights=False)
    adapter = get_peft_model(AutoModelForCausalLM.from_pretrained("model"), config)
    adapter.save_pretrained("adapter", save_embedding_layers=False)
    write_rows(folder / "text.jsonl", [{"text": "red blue 7"}])
    for model in ("model", "adapter"):
        assert loco(f"eval {model} --tasks text_local --data text.jsonl") == 0
    assert values(folder / "adapter") != pytest.approx(values(folder / "model"))

    # Only to save time: the index of lm-eval's own tasks is not needed here.
    monkeypatch.setattr(TaskManager.__init__, "__defaults__", (None, None, False, None))
    command = "lm_eval --model hf --model_args pretrained=model,peft=adapter --tasks text_local --device cpu"
    command += ' --output_path plain/eval --metadata {"data":"text.jsonl"} --include_path'
    monkeypatch.setattr(sys, "argv", [*command.split(), str(shipped_dir("evaluation"))])
    cli_evaluate()
    assert values(folder / "plain") == pytest.approx(values(folder / "adapter"))


def responses(folder, task):
    lines = max(folder.glob(f"eval/samples_{task}_*.jsonl")).read_text().splitlines()
    return [json.loads(line)["resps"][0][0].strip() for line in lines]


def own_task(folder, text):
    (folder / "tasks").mkdir(exist_ok=True)
    base = json.dumps(str(shipped_dir("evaluation") / "tasks" / "qa_local.yaml"))
    (folder / "tasks" / "own.yaml").write_text(f"include: {base}\ntask: own\n{text}")


def test_chats_and_other_pairs_are_rows_of_a_local_task(folder):
    turns = [
        ("system", "?"),
        ("user", "red"),
        ("assistant", "7"),
        ("user", "blue"),
        ("assistant", "#### 1,200"),
    ]
    chat = {"messages": [{"role": role, "content": text} for role, text in turns]}
    write_rows(folder / "rows.jsonl", [chat, {"prompt": "7", "completion": "#### 1,200"}])
    assert loco("eval model --tasks qa_local --data rows.jsonl") == 0
    assert list(values(folder / "model").values()) == [pytest.approx(2 / 3)]
    assert prompts(folder / "model", "qa_local") == [
        "Question: ?\n\nred\nAnswer:",
        "Question: ?\n\nred\nAnswer: 7\n\nQuestion: blue\nAnswer:",
        "Question: 7\nAnswer:",
    ]


def test_a_mixture_of_experts_saved_with_its_router_loss_on_generates(folder):
    save(random_model("mixtral", num_local_experts=2, output_router_logits=True), folder / "experts")
    # The router's loss fails only in a batch that has padding.
    write_rows(folder / "rows.jsonl", [{"question": "red " * count, "answer": "7"} for count in (1, 2, 5)])
    assert loco("eval experts --tasks qa_local --data rows.jsonl --max-new-tokens 4") == 0
    assert max(len(text.split()) for text in responses(folder / "experts", "qa_local")) > 1


@pytest.mark.parametrize(
    ("limits", "task", "option", "written"),
    [
        ({"max_new_tokens": 300}, "{}", "--max-new-tokens 1", "red"),
        ({"max_new_tokens": 300}, "{max_gen_toks: 2}", "", "red blue"),
        ({"max_new_tokens": 1, "max_time": 1e-9}, "{}", "", "red blue 7"),
        ({"min_new_tokens": 9, "min_length": 20}, "{}", "", "red blue 7"),
        ({}, "{max_length: 300}", "--max-new-tokens 1", "red"),
    ],
)
def test_the_users_limit_wins_over_the_tasks_and_that_over_the_models(folder, limits, task, option, written):
    model = reciting_model("red", "blue", "7")
    model.generation_config.update(**limits)
    save(model, folder / "limited")
    own_task(folder, f"generation_kwargs: {task.replace('{', '{until: [never], ')}")
    assert loco(f"eval limited --tasks own --include-path tasks --data sums.jsonl --limit 1 {option}") == 0
    assert responses(folder / "limited", "own") == [written]


@pytest.mark.filterwarnings("ignore::UserWarning:peft")
@pytest.mark.parametrize("tied", [False, True])
def test_an_adapter_with_its_own_head_on_a_padded_vocabulary_scores_as_its_merge(folder, tied):
    save(random_model(vocab_size=16, tie_word_embeddings=tied), folder / "padded")
    save_adapter("padded", "adapter", modules_to_save=["lm_head"])
    write_rows(folder / "text.jsonl", [{"text": "red blue 7"}])
    assert loco("export adapter merged") == 0
    for model in ("padded", "adapter", "merged"):
        assert loco(f"eval {model} --tasks text_local --data text.jsonl") == 0
    assert values(folder / "adapter") == pytest.approx(values(folder / "merged"), rel=1e-4)
    assert values(folder / "adapter") != pytest.approx(values(folder / "padded"), rel=1e-2)


@pytest.mark.parametrize("name", ["run", "run/checkpoint-1"])
def test_an_adapter_is_scored_on_the_revision_that_only_its_run_records(folder, monkeypatch, name):
    """Release 0.1.0 left `revision` in adapter_config.json empty."""
    snapshots = cached_revisions(folder, monkeypatch, main=reciting_model("red"), v1=reciting_model("7"))
    save_adapter(snapshots["v1"], name, change=lambda model: setattr(model, "name_or_path", "org/tiny"))
    recipe = {"model_name_or_path": "org/tiny", "model_revision": "v1"}
    if name == "run":
        write_record(RunRecord("mine", recipe, True, 2, 1, 1, 1.0), "run")
    else:
        (folder / "run" / "resolved_recipe.yaml").write_text(json.dumps(recipe))
    assert loco(f"eval {name} --tasks qa_local --data sums.jsonl --limit 1") == 0
    assert responses(folder / name, "qa_local") == ["7"]


def test_a_model_or_adapter_that_lacks_a_weight_is_not_scored(folder, capsys):
    save_adapter("model", "adapter")
    for name, file in (("adapter", "adapter_model.safetensors"), ("model", "model.safetensors")):
        tensors = load_file(folder / name / file)
        save_file({key: tensors[key].clone() for key in sorted(tensors)[:-1]}, folder / name / file)
        assert loco(f"eval {name} --tasks qa_local --data sums.jsonl") == 1
        assert "is missing" in capsys.readouterr().err


RULER_LIKE = """
import datasets
from lm_eval.tasks.ruler.common_utils import get_tokenizer, resolve_tokenizer_name

def rows(max_seq_lengths, **arguments):
    size = len(get_tokenizer(resolve_tokenizer_name(arguments)))
    question = f"{size} {max_seq_lengths} {arguments['max_length']}"
    return {"test": datasets.Dataset.from_list([{"question": question, "answer": "7"}])}
"""


def test_a_task_is_told_the_models_arguments_but_no_secret(folder, capsys):
    own_task(folder, "custom_dataset: !function helper.rows\nfewshot_split: test")
    (folder / "tasks" / "helper.py").write_text(RULER_LIKE)
    command = 'eval model --tasks own --include-path tasks --metadata {"max_seq_lengths":[8]}'
    command += " --model-args max_length=99,token=hf_secret"
    assert loco(command) == 0
    assert prompts(folder / "model", "own") == ["Question: 9 [8] 99\nAnswer:"]
    assert not any("hf_secret" in path.read_text() for path in (folder / "model" / "eval").iterdir())

    config = json.loads((folder / "model" / "config.json").read_text())
    (folder / "model" / "config.json").write_text(
        json.dumps(config | {"auto_map": {"AutoConfig": "own.Config"}})
    )
    assert loco(command) == 1  # RULER would run that code unasked.
    assert "--trust-remote-code" in capsys.readouterr().err


def test_generated_code_runs_only_when_allowed(folder, capsys):
    (folder / "tasks").mkdir()
    base = json.dumps(str(shipped_dir("evaluation") / "tasks" / "qa_local.yaml"))
    (folder / "tasks" / "coding.yaml").write_text(f"include: {base}\ntask: coding\nunsafe_code: true")
    (folder / "suite.yaml").write_text("task: [coding, qa_local]")
    command = "eval model --data sums.jsonl --include-path tasks"
    assert loco(f"{command} --tasks coding,qa_local") != 0
    assert "--allow-code-execution" in capsys.readouterr().err
    assert loco(f"{command} --suite suite.yaml") == 0
    assert "Skipped: coding" in capsys.readouterr().err
    assert {score.task for score in read_scores(folder / "model")[0]} == {"qa_local"}
    assert loco(f"{command} --tasks coding --allow-code-execution") == 0
    assert {score.task for score in read_scores(folder / "model")[0]} == {"qa_local", "coding"}


def test_scores_follow_a_moved_run_but_not_a_retrained_one(folder):
    write_record(RunRecord("mine", {}, True, 2, 1, 1, 1.0), "model")
    assert loco("eval model --tasks qa_local --data sums.jsonl") == 0
    moved = (folder / "model").rename(folder / "moved")
    scores, notes = read_scores(moved)
    assert scores and not notes
    write_record(RunRecord("mine", {}, True, 2, 1, 1, 2.0), moved)
    scores, notes = read_scores(moved)
    assert not scores and "another run" in notes[0]


def test_a_run_of_the_paper_gets_the_papers_suite(monkeypatch):
    jobs = []
    monkeypatch.setattr("loco_hf.runs.evaluation.harness.evaluate", lambda job, notify: jobs.append(job))
    write_record(RunRecord("mine", {}, True, 2, 1, 1, 1.0, paper="llama2-7b/alpaca"), "model")
    assert loco("eval model") == 0
    assert len(jobs[0].shots) == 10 and jobs[0].shots["gsm8k"] == 8


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("model", "--suite or --tasks"),
        ("model --suite papr", "The suites are"),
        (". --tasks qa_local", "holds no model"),
        ("runs/typo --tasks qa_local", "no folder runs/typo"),
        ("model --tasks qa_local", "with --data"),
        ("model --tasks gsm8k --data sums.jsonl", "None of these tasks"),
        ("model --tasks qa_local --data sums.jsonl --num-fewshot 1", "--fewshot-data"),
        ("model --tasks qa_local --data sums.jsonl --fewshot-data sums.jsonl", "their own answers"),
        ("model --tasks qa_local --data sums.jsonl --fewshot-data one.jsonl --num-fewshot 2", "fewer rows"),
        ("model --tasks qa_local --data sums.jsonl --device cuda:99", "no device"),
        ("model --tasks qa_local --data sums.jsonl --export joined", "loads as it is"),
        ("model --tasks qa_local --data sums.jsonl --apply-chat-template", "no chat template"),
        ("model --tasks qa_local --data bad.jsonl", "bad.jsonl, line 2"),
        ("model --tasks choice_local --data sums.jsonl", "`choices`"),
        ("model --tasks gsm8k_local --data prose.jsonl", "prose.jsonl, line 3: `answer` must end in `#### `"),
        ("model --tasks qa_local --data prose.jsonl", "prose.jsonl, line 2: `answer` must be one line"),
    ],
)
def test_bad_input_names_its_cause(folder, capsys, command, message):
    write_rows(folder / "one.jsonl", SUMS[:1])
    write_rows(folder / "bad.jsonl", [SUMS[0], {"question": "?", "answer": None}])
    answers = ("-1.5", "Add.\n#### $1,200.", "The sum is 4.")
    write_rows(folder / "prose.jsonl", [{"question": "?", "answer": answer} for answer in answers])
    assert loco(f"eval {command}") != 0
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("device", "stored", "native_bf16", "dtype"),
    [
        ("cuda:1", torch.float32, True, "bfloat16"),
        ("cuda", None, True, "bfloat16"),
        ("cuda", torch.float16, True, "auto"),
        ("cuda", torch.float32, False, "auto"),
        ("cpu", torch.bfloat16, True, "float32"),
    ],
)
def test_a_gpu_is_not_given_the_fp32_that_training_saved(device, stored, native_bf16, dtype, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: native_bf16)
    assert default_dtype(device, stored) == dtype


def test_the_listing(capsys):
    assert loco("eval --list") == 0
    text = capsys.readouterr().out
    assert "mmlu 5" in text and "gsm8k_local" in text
