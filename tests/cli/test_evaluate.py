"""`loco eval` on real lm-eval, offline, with a model whose answers are known."""

import json
import os
import sys

import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM

from loco_hf.cli import main
from loco_hf.runs.evaluation.job import default_dtype
from loco_hf.runs.evaluation.results import read_scores
from loco_hf.runs.files.shipped import shipped_dir
from loco_hf.runs.training.record import RunRecord, write_record
from tests.runs.evaluation.support import reciting_model, save, write_rows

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
