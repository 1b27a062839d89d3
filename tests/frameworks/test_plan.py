"""The DeepSpeed config that `loco plan` prints."""

from tests.runs.cost.launching import train_forked, write_launch


def test_it_trains_under_zero_1(tmp_path):
    _, facts = train_forked(write_launch(tmp_path, 2, 1, "optimizer", accumulation=2), tmp_path)
    assert facts == facts | {
        "kind": "DEEPSPEED",
        "zero": 1,
        "clipping": 1.0,
        "accumulation": 2,
        "steps": 2,
        "ranks": 2,
    }
