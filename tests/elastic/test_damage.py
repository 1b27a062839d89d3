"""Snapshots that are cut short, corrupt or missing, and disks that are full."""

import os
import resource
import shutil

import pytest
import torch

from loco_hf import LoCoError
from loco_hf.elastic import snapshot
from loco_hf.elastic.folder import NodeFolder
from loco_hf.elastic.snapshot import DamagedSnapshot, Snapshot
from tests.elastic.programs import refused, snapshots, start, train


def truncate(path):
    os.truncate(path, path.stat().st_size // 2)


def flip_a_bit(path, position=-5000):
    content = bytearray(path.read_bytes())
    content[position] ^= 4
    path.write_bytes(content)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    root = tmp_path_factory.mktemp("stopped")
    return root, start(root, "ab", per_node=2, stop_at=9)[0]


@pytest.mark.parametrize("damage", [truncate, flip_a_bit, os.unlink])
@pytest.mark.parametrize(("files", "step", "is_fetched"), [([-1], 4, False), ([0, -1], 8, True)])
def test_all_go_back_one_round_or_else_the_node_fetches(stopped, tmp_path, damage, files, step, is_fetched):
    shutil.copytree(stopped[0], tmp_path, dirs_exist_ok=True)
    for path in [snapshots(tmp_path, "a")[index] for index in files]:
        damage(path)
    after = start(tmp_path, "ab", per_node=2, stop_at=9, seed=1)
    assert all(
        each.first_step == step and torch.equal(each.weights[step], stopped[1].weights[step])
        for each in after
    )
    assert ("fetching" in after.output[0]) == is_fetched
    assert ("passes over the snapshot" in after.output[1]) == (damage is not os.unlink)


@pytest.mark.parametrize("damage", [truncate, flip_a_bit])
def test_a_run_without_any_whole_snapshot_stops_and_does_not_start_over(stopped, tmp_path, damage):
    shutil.copytree(stopped[0], tmp_path, dirs_exist_ok=True)
    for path in snapshots(tmp_path, "b"):
        damage(path)
    assert "no node has a whole snapshot" in refused(tmp_path, "cb", per_node=2)


def with_room_for(folder, most=resource.RLIM_INFINITY, **options):
    resource.setrlimit(resource.RLIMIT_FSIZE, (most, resource.RLIM_INFINITY))
    try:
        return train(folder, **options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)


def test_a_node_whose_disk_fills_up_warns_once_trains_on_and_later_fetches(tmp_path):
    # The first snapshot fits, since it has no optimizer state yet.
    before = start(tmp_path, "ab", with_room_for, stop_at=13, by_node={"a": {"most": 500_000}})
    assert before.output[0].count("cannot write its snapshot") == 1 and "cannot write" not in before.output[1]
    assert len(list((tmp_path / "a").glob("**/step-*"))) == 1
    after = start(tmp_path, "ab", with_room_for, seed=1, by_node={"a": {"most": 500_000}})
    assert torch.equal(after[0].weights[12], before[0].weights[12]) and torch.equal(
        after[0].final, after[1].final
    )


def example(name="first"):
    tensors = {
        "a": torch.arange(5000.0),
        "b": torch.ones(3, 2, dtype=torch.bfloat16).T,
        "c": torch.tensor(True),
        "d": torch.zeros(0),
    }
    return Snapshot.of({"id": name}, tensors, None), tensors


def test_a_file_gives_back_every_kind_of_tensor(tmp_path):
    written, tensors = example()
    written.write(tmp_path / "file")
    read = Snapshot.read(tmp_path / "file").tensors()
    assert all(
        torch.equal(read[name], each) and read[name].dtype == each.dtype for name, each in tensors.items()
    )


@pytest.mark.parametrize("position", [0, 13, 19, 21, 30, 4096, -1])
def test_a_flipped_bit_is_noticed_anywhere(tmp_path, position):
    example()[0].write(tmp_path / "file")
    flip_a_bit(tmp_path / "file", position)
    with pytest.raises(DamagedSnapshot):
        Snapshot.read(tmp_path / "file")


def test_a_newer_format_is_refused_and_not_passed_over(tmp_path, monkeypatch):
    with monkeypatch.context() as newer:
        newer.setattr(snapshot, "FORMAT_VERSION", 2)
        example()[0].write(tmp_path / "step-1.rank-0.snapshot")
    with pytest.raises(LoCoError, match="format version 2"):
        NodeFolder(tmp_path, 0).headers()


def test_a_disk_with_room_for_two_snapshots_keeps_the_last_two(tmp_path, monkeypatch):
    def write(path, *args, original=snapshot._write):
        if len(list(tmp_path.glob("*.snapshot"))) == 2:
            raise OSError(28, "No space left on device")
        original(path, *args)

    monkeypatch.setattr(snapshot, "_write", write)
    folder = NodeFolder(tmp_path, 0)
    for name in "1234":
        folder.start_writing(example(name)[0])
        folder.wait()
    assert list(folder.headers()) == ["3", "4"]
