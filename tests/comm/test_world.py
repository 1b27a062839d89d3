"""Gathering Python values without pickles."""

import pickle
from collections import Counter
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch.distributed as dist

from loco_hf import LoCoError
from loco_hf.comm import world
from tests.workers import run_ranks


@dataclass
class Point:
    x: int
    tags: tuple = ()


def value_of(rank):
    plain = [None, True, -(2**70), float("inf"), "é\n\udc80" * 1000 * rank, {"tuple": [1]}]
    return {
        1: plain,
        (2, 3): {4},
        "more": (Counter("aab"), timedelta(minutes=rank), Path("a"), Point(rank, ("b",))),
    }


def gathered():
    return world.all_gather_object(value_of(dist.get_rank()), Point), world.all_gather_object(np.float32(0.5))


def test_values_arrive_with_their_types():
    assert run_ranks(gathered, world=3) == [([value_of(rank) for rank in range(3)], [0.5] * 3)] * 3


class Touches:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def gets_what_it_did_not_ask_for(path, how):
    if dist.get_rank() == 0:
        with pytest.raises(
            LoCoError, match="Rank 1 sent a message that is not in this release's wire format"
        ):
            world.all_gather_object(None)
    elif how == "a pickle":
        world._all_gather_bytes(pickle.dumps(Touches(path)))
    else:
        world.all_gather_object(Point(1), Point)


@pytest.mark.parametrize("how", ["a pickle", "a class"])
def test_nothing_else_is_built_or_run(tmp_path, how):
    run_ranks(gets_what_it_did_not_ask_for, tmp_path / "ran", how)
    assert not (tmp_path / "ran").exists()
