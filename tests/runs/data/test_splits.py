import pytest

from loco_hf.errors import LoCoError
from loco_hf.runs.data.sources import find_sources
from loco_hf.runs.recipe.schema import DataSpec


@pytest.fixture
def split(tmp_path):
    root = tmp_path / "dev_test"  # The folders above the data say nothing.

    def split(names, path="", **options):
        for name in names.split():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).touch()
        options = {key: str(root / value) if key == "eval_path" else value for key, value in options.items()}
        train, held_out = find_sources(DataSpec(str(root / path), **options))
        skipped = " ".join(note.rpartition(": ")[2] for note in train.notes)
        return tuple(
            text.replace(",", "") for text in (train.name, held_out.name if held_out else "", skipped)
        )

    return split


@pytest.mark.parametrize(
    ("train", "held_out", "skipped"),
    [
        ("train-0.jsonl train-1.jsonl", "test.jsonl", "LICENSE.txt testimony.jsonl"),
        ("tickets_train.jsonl", "tickets_test.jsonl", "tickets_all.jsonl"),
        ("contest.csv latest.csv license_plates.csv", "MyTestSet.csv", ""),
        ("a.jsonl.gz", "a.holdout2.jsonl.gz", ""),
        ("train.csv", "a-valid.csv", "test.csv"),
        ("dev_tools_train.csv", "dev_tools_test.csv", ""),
        ("train/a.txt train/test_tube.txt", "test/a.txt", ""),
        ("train_travel.txt", "", "air_travel.txt sea_travel.txt"),
        ("a.txt", "", "b.md sub/c.txt"),
        ("2024/a.txt 2025/a.txt", "", "dataset_info.json"),
    ],
)
def test_each_file_of_a_folder_is_trained_on_held_out_or_named(train, held_out, skipped, split):
    assert split(f"{train} {held_out} {skipped} .DS_Store") == (train, held_out, skipped)


def test_the_way_out_reads_every_file(split):
    names = "air_travel.txt blood_test.txt sub/c.txt train_travel.txt"
    assert split(names, split="all") == (names, "", "")


def test_patterns(split):
    names = "a.jsonl x/y/b.jsonl x/b_test.jsonl x/c.csv"
    assert split(names, "**/*.jsonl") == ("a.jsonl x/y/b.jsonl", "x/b_test.jsonl", "")
    assert split(names, "x/*_test.jsonl") == ("b_test.jsonl", "", "")
    assert split(names, "x/b_test.jsonl") == ("b_test.jsonl", "", "")


def test_held_out_files_are_never_trained_on(split):
    assert split("a.csv b.csv test.csv", eval_path="b.csv") == ("a.csv", "b.csv", "test.csv")
    assert split("", eval_size=0) == ("a.csv b.csv", "", "test.csv")
    assert split("", eval_split="b") == ("a.csv", "b.csv", "test.csv")
    assert split("", "a.csv", eval_path="a.csv")[2] == "the held-out file is trained on too"
    with pytest.raises(LoCoError, match="no separate split"):
        split("", "test.csv", eval_split="test")


def test_a_folder_of_test_files_is_refused(split):
    with pytest.raises(LoCoError, match=r"no train file.*--data\.split all"):
        split("a_test.csv b_test.csv")
