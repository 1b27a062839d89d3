import json
import math
import warnings

import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from markdown_it import MarkdownIt
from matplotlib import font_manager
from matplotlib.figure import Figure

from loco_hf.cli import main
from loco_hf.cli.report.plot import draw_losses
from loco_hf.runs.evaluation.folders import Run
from loco_hf.runs.evaluation.suites import load_suite
from loco_hf.runs.training.record import RunRecord, write_record

STATS = {"loco/bytes_sent": 5e8, "loco/compression_ratio": 3.76}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def make_run(folder, loco=None, loss=2.0, seconds=200.0, paper=None, **recipe):
    folder.mkdir(parents=True)
    stats = {} if loco is None else STATS
    recipe = {"loco": loco, "output_dir": str(folder), **recipe}
    write_record(
        RunRecord("mine", recipe, loco is None, 2, 100, 50_000, seconds, loss, loss, 3.0, stats, paper),
        folder,
    )
    history = [{"step": step, "loss": loss + 1 / step - 0.01} for step in range(1, 101)]
    (folder / "trainer_state.json").write_text(json.dumps({"log_history": history}))


def add_scores(folder, shots, value, stamp="1", rows=100, **extra):
    results = {
        "results": {task: {"alias": task, "acc,none": value, "acc_stderr,none": 0.03} for task in shots},
        "n-shot": shots,
        "n-samples": {task: {"effective": rows} for task in shots},
        **extra,
    }
    (folder / "eval").mkdir(parents=True, exist_ok=True)
    (folder / "eval" / f"results_{stamp}.json").write_text(json.dumps(results))


def report(capsys, *arguments):
    assert main(["report", *arguments]) == 0
    return " ".join(capsys.readouterr().out.split())


def test_loss_traffic_speed_and_the_paper(folder, capsys):
    make_run(folder / "base", paper="llama2-7b/alpaca-lora")
    make_run(folder / "loco", {"bits": 4, "weight_bits": 4}, 2.01, 100.0, "llama2-7b/alpaca-lora")
    add_scores(folder / "base", load_suite("lora").shots, 0.4)
    add_scores(folder / "loco", {"gsm8k": 8, "mmlu": 0}, 0.25)
    text = report(capsys, "base", "loco")
    for line in (
        "communication 16-bit, without LoCo LoCo weight_bits=4",
        "held-out loss against 16-bit - +0.50%",
        "traffic counted - gradients, weights",
        "sent by a rank per step - 5 MB the same in bf16 - 18.8 MB",
        "tokens per second 250 500 speed against 16-bit - 2.00x",
        "gsm8k: acc 8 100 40.0 ± 3.0 % 25.0 ± 3.0 %",
        "gsm8k 16.2 % 16.7 % 16.9 % 40.0 ± 3.0 % 25.0 ± 3.0 %",
        "mmlu 45.9 % 45.9 % 45.7 % 40.0 ± 3.0 % -",  # not the paper's shots
        "mean 45.7 % 45.7 % 45.4 % 40.0 ± 1.0 % -",
    ):
        assert line in text
    assert "Caution" not in text
    assert (folder / "report" / "loss.png").read_bytes().startswith(b"\x89PNG")
    assert "| tokens per second | 250 | 500 |" in (folder / "report" / "report.md").read_text(
        encoding="utf-8"
    )


def test_the_newest_score_counts_and_a_group_stands_for_its_members(folder, capsys):
    add_scores(folder / "a", {"piqa": 0}, 0.1, "1")
    add_scores(folder / "a", {"piqa": 0}, 0.2, "2")
    add_scores(folder / "a", {"piqa": 0}, 0.9, "3", rows=5)
    add_scores(folder / "a", {"all": 5, "x": 5, "y": 5}, 0.3, "4", group_subtasks={"all": ["x", "y"]})
    text = report(capsys, "a")
    assert "all: acc 5 200 30.0 ± 3.0 % piqa: acc 0 100 20.0 ± 3.0 % piqa: acc 0 5 90.0 ± 3.0 % ±" in text


def test_an_unfair_comparison_is_flagged(folder, capsys):
    make_run(folder / "a" / "run", learning_rate=1e-3)
    make_run(folder / "b" / "run", {}, math.nan, learning_rate=1e-4)
    for name in "ab":
        add_scores(folder / name / "run", {"piqa": 0}, 0.5, task_hashes={"piqa": name})
    text = report(capsys, "a/run", "b/run")
    assert "b/run differs from a/run in more than LoCo: learning_rate." in text
    assert "b/run: its loss is not finite at step 1." in text
    assert "piqa was not scored on the same rows" in text


def test_a_default_that_is_spelt_out_is_no_difference(folder, capsys):
    make_run(folder / "a", fsdp_config={"version": 2})
    make_run(folder / "b", {}, seed=42, fsdp_config={"cpu_offload": False, "use_orig_params": False})
    make_run(folder / "c", {}, seed=1, fsdp_config={"cpu_offload": True})
    text = report(capsys, "a", "b", "c")
    assert (
        "b differs" not in text
        and "c differs from a in more than LoCo: fsdp_config.cpu_offload, seed." in text
    )


def test_a_run_that_logged_once_is_drawn_as_labelled_values(folder, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    draw_losses([Run("a", None, {10: 2.5}, {0: 5.5, 10: 2.25}, [], [])], folder / "loss.png")
    training, held_out = figures[0].axes
    assert [bar.get_height() for bar in training.patches] == [2.5] and not list(training.get_xticks())
    assert sorted(text.get_text() for text in (*training.texts, *held_out.texts)) == [
        "2.2500",
        "2.5000",
        "5.5000",
    ]
    assert held_out.get_xlim() == pytest.approx((-0.4, 10.4))


@pytest.fixture
def figures(monkeypatch):
    """The figures that were saved. A character that no font has is an error."""
    saved, savefig = [], Figure.savefig

    def save(figure, *args, **kwargs):
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "Glyph")
            savefig(figure, *args, **kwargs)
        saved.append(figure)

    monkeypatch.setattr(Figure, "savefig", save)
    return saved


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("steps", [(5, 6), (1, 2, 3, 4, 5, 6)])
def test_a_short_run_is_drawn_as_a_curve(folder, figures, steps):
    draw_losses([Run("a", None, {s: 1 / s for s in steps}, {0: 2.0, 6: 1.0}, [], [])], folder / "loss.png")
    assert [line.get_linestyle() for axes in figures[0].axes for line in axes.lines] == ["-", "-"]


def test_the_model_the_data_and_lora_are_named(folder, capsys):
    lora = {"r": 16, "lora_alpha": 32.0, "target_modules": ["all-linear"]}
    pinned = {"model_name_or_path": "org/chat", "model_revision": "v1"}
    make_run(folder / "a", data={"path": "chats.jsonl"}, lora=lora, **pinned)
    make_run(
        folder / "b", data={"path": "org/web", "name": "en"}, lora=None, model_config={"model_type": "gpt2"}
    )
    assert (
        "model org/chat at v1 gpt2, from scratch data chats.jsonl org/web, en "
        "LoRA rank 16, alpha 32, on all-linear no, all weights trained"
    ) in report(capsys, "a", "b")


@pytest.mark.parametrize("state", ["checkpoint-3/trainer_state.json", "trainer_state.json"])
def test_a_stopped_run_is_marked(folder, capsys, figures, state):
    (folder / "run" / state).parent.mkdir(parents=True)
    (folder / "run" / "resolved_recipe.yaml").write_text("model_name_or_path: org/chat")
    history = [{"step": step, "loss": 1 / step} for step in (1, 2, 3)]
    (folder / "run" / state).write_text(
        json.dumps({"log_history": history, "global_step": 3, "max_steps": 6})
    )
    add_scores(folder / "run", {"old": 0}, 0.9, configs={"old": {"metadata": {"loco_run": "an earlier one"}}})
    add_scores((folder / "run" / state).parent, {"piqa": 0}, 0.5, stamp="2")
    text = report(capsys, "run")
    assert "model org/chat" in text and "steps stopped at 3 of 6" in text and "run was stopped" in text
    assert "piqa: acc" in text and "old: acc" not in text
    assert legend(figures[0]) == ["run (stopped)"]


@pytest.mark.parametrize("has_font", [False, True])
def test_a_chinese_name_is_never_drawn_as_boxes(folder, capsys, figures, monkeypatch, has_font):
    builder = FontBuilder(1000, isTTF=True)
    builder.setupGlyphOrder([".notdef", "sign"])
    builder.setupCharacterMap(dict.fromkeys(map(ord, "实验"), "sign"))
    builder.setupGlyf({name: TTGlyphPen(None).glyph() for name in (".notdef", "sign")})
    builder.setupHorizontalMetrics(dict.fromkeys((".notdef", "sign"), (1000, 0)))
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": "Two Signs", "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(folder / "signs.ttf")
    bundled = [font for font in font_manager.fontManager.ttflist if "mpl-data" in font.fname]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", bundled)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(folder / "signs.ttf")] * has_font)
    make_run(folder / "base")
    make_run(folder / "实验-1", {})
    assert main(["report", "base", "实验-1"]) == 0
    assert legend(figures[0]) == ["base", "实验-1" if has_font else "run 2"]
    page = (folder / "report" / "report.md").read_text(encoding="utf-8")
    assert ("run 2 is 实验-1" in page) != has_font
    header, rule = capsys.readouterr().out.splitlines()[2:4]
    assert len(header) + 2 == len(rule)  # Each of the two takes two columns.


def test_a_shorter_generation_limit_is_flagged(folder, capsys):
    for name, limit in (("a", 64), ("b", 256)):
        configs = {"gsm8k": {"generation_kwargs": {"max_gen_toks": limit}}}
        add_scores(folder / name, {"gsm8k": 0}, 0.5, task_hashes={"gsm8k": "same"}, configs=configs)
    assert "gsm8k was not scored on the same" in report(capsys, "a", "b")


def test_a_checkpoint_is_not_given_an_earlier_steps_held_out_loss(folder, capsys):
    history = [{"step": 0, "eval_loss": 5.5}, {"step": 10, "loss": 2.5}]
    (folder / "trainer_state.json").write_text(json.dumps({"log_history": history}))
    text = report(capsys, ".")
    assert "2.5000" in text and "5.5000" not in text


def test_a_label_stays_text(folder, capsys):
    label = r"_<b>x</b> | [a](b) $\nosuch$ *y* &amp;"
    make_run(folder / "run")
    assert "\x1b" not in report(capsys, "run", "--labels", label + "\x1b")
    page = MarkdownIt().enable("table").render((folder / "report" / "report.md").read_text(encoding="utf-8"))
    assert r">_&lt;b&gt;x&lt;/b&gt; | [a](b) $\nosuch$ *y* &amp;amp;</th>" in page


def test_only_our_own_report_is_replaced(folder, capsys):
    add_scores(folder / "run", {"piqa": 0}, 0.5)
    report(capsys, "run")
    report(capsys, "run")
    (folder / "report" / "report.md").write_text("my notes")
    assert main(["report", "run"]) != 0
    assert (folder / "report" / "report.md").read_text() == "my notes"


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("other.txt", "", "has no run.json"),
        ("trainer_state.json", '{"log_history": [{"loss": 1}]}', "damaged"),
        ("results_1.json", '{"results": [', "damaged"),
        ("results_1.json", "[]", "damaged"),
    ],
)
def test_a_bad_folder_names_its_fault(folder, capsys, name, content, message):
    (folder / name).write_text(content)
    assert main(["report", "."]) != 0
    assert message in capsys.readouterr().err
