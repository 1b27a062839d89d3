import pytest

from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.resolve import load_recipe
from loco_hf.runs.training import output
from loco_hf.runs.training.record import RunRecord, read_record, write_record


def recipe(folder, *options):
    return load_recipe("quickstart", ["--output_dir", str(folder), *options])


def checkpoint(folder, step, state='{"global_step": 1}'):
    (folder / f"checkpoint-{step}").mkdir()
    (folder / f"checkpoint-{step}" / "optimizer.pt").touch()
    if state is not None:
        (folder / f"checkpoint-{step}" / "trainer_state.json").write_text(state)


def test_only_checkpoints_with_a_whole_state_count(tmp_path):
    checkpoint(tmp_path, 9)
    checkpoint(tmp_path, 10)
    for step, state in ((20, None), (30, ""), (40, '{"global_st')):
        checkpoint(tmp_path, step, state)
    assert output.complete_checkpoints(tmp_path) == [9, 10]
    with pytest.raises(LoCoError, match="not a complete checkpoint"):
        output.check_output(recipe(tmp_path, f"--resume_from_checkpoint={tmp_path}/checkpoint-40"))


@pytest.mark.parametrize("resume", ["true", "checkpoint-9"])
def test_a_checkpoint_without_optimizer_state_is_not_resumed(resume, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    checkpoint(tmp_path, 9)
    output.check_output(recipe(tmp_path, f"--resume_from_checkpoint={resume}"))
    (tmp_path / "checkpoint-9" / "optimizer.pt").unlink()
    with pytest.raises(LoCoError, match=r"checkpoint-9 has no optimizer state.*save_only_model.*loco export"):
        output.check_output(recipe(tmp_path, f"--resume_from_checkpoint={resume}"))


def test_a_used_folder_is_refused_unless_asked(tmp_path):
    output.check_output(recipe(tmp_path))
    (tmp_path / "model.safetensors").touch()
    with pytest.raises(LoCoError, match=r"not empty.*--overwrite_output_dir"):
        output.check_output(recipe(tmp_path))
    with pytest.raises(LoCoError, match="no checkpoint to resume from"):
        output.check_output(recipe(tmp_path, "--resume_from_checkpoint"))
    with pytest.raises(LoCoError, match="not a writable folder"):
        output.check_output(recipe(tmp_path / "model.safetensors" / "out"))


def test_a_run_killed_before_its_first_checkpoint_may_start_again(tmp_path):
    first = recipe(tmp_path)
    output.start_output(first, first.resolved(2))
    checkpoint(tmp_path, 50, None)
    again = recipe(tmp_path, "--resume_from_checkpoint", "--loco.bits=2")
    output.check_output(again)
    assert output.changed_settings(tmp_path, again.resolved(2)) == ["loco.bits (4 -> 2)"]


def test_overwriting_deletes_the_old_run_but_not_the_users_files_or_the_new_runs_model(tmp_path):
    checkpoint(tmp_path, 50)
    for name in ("model-00001-of-00002.safetensors", "run.json", "notes.txt"):
        (tmp_path / name).touch()
    for model in (tmp_path, tmp_path / "checkpoint-50"):
        with pytest.raises(LoCoError, match="would delete this run's input"):
            output.check_output(recipe(tmp_path, "--overwrite_output_dir", f"--model={model}"))
    output.start_output(recipe(tmp_path, "--overwrite_output_dir"), {})
    assert {path.name for path in tmp_path.iterdir()} == {"notes.txt", "resolved_recipe.yaml"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"format_version": 1', '"format_version": 2', "format version 2"),
        ("7", '"7"', "`steps`"),
        ("}\n", "", "damaged"),
    ],
)
def test_the_record_reads_back_and_a_newer_or_damaged_one_is_refused(old, new, message, tmp_path):
    record = RunRecord("mine", {}, baseline=False, world_size=2, steps=7, tokens=9, seconds=3, eval_loss=1.5)
    write_record(record, tmp_path)
    assert read_record(tmp_path) == record
    (tmp_path / "run.json").write_text((tmp_path / "run.json").read_text().replace(old, new))
    with pytest.raises(LoCoError, match=message):
        read_record(tmp_path)
