"""Faults to plant in the exchange, inside a worker."""

import contextlib
import dataclasses
from unittest import mock

import pytest
import torch
import torch.distributed as dist

from loco_hf import LoCoError
from loco_hf.comm.compressor import Compressor
from loco_hf.comm.reducer import Reducer
from loco_hf.comm.weights.changes import ChangeTracker
from loco_hf.self_check import schedule
from tests.comm.layouts import segments_of

SWAPPED = ("layers.0.self_attn.v_proj.weight", "layers.0.self_attn.o_proj.weight")


@contextlib.contextmanager
def _before_reduce(spoil):
    """`spoil(reducer, layout, source)` edits the buffer that the wrapper hands over."""
    original = Reducer._average_in_node

    def spoiled(reducer, job, source):
        spoil(reducer, job.layout, source)
        original(reducer, job, source)

    with mock.patch.object(Reducer, "_average_in_node", spoiled):
        yield


def swapped(names=SWAPPED):
    def swap(reducer, layout, source):
        segments = segments_of(layout, reducer.topology.size)
        first, second = (
            [
                at
                for each, _, start, size, _ in segments
                if each.endswith(name)
                for at in range(start, start + size)
            ]
            for name in names
        )
        if size := min(len(first), len(second)):
            source[first[:size] + second[:size]] = source[second[:size] + first[:size]]

    return _before_reduce(swap)


def wrong_divisor(factor=0.5):
    original = Reducer._start_chunks
    return mock.patch.object(
        Reducer,
        "_start_chunks",
        lambda self, job, *rest: original(self, dataclasses.replace(job, factor=job.factor * factor), *rest),
    )


def rank_lost():
    def lose(reducer, layout, source):
        if dist.get_rank() == dist.get_world_size() - 1:
            source.zero_()

    return _before_reduce(lose)


def decoder_off_by_one():
    original = Compressor.decode

    def decode(self, messages, segments, out, *rest):
        original(self, messages, segments, out, *rest)
        for start, size, *_ in segments.rows:
            out[start : start + size] = torch.roll(out[start : start + size], 1)

    return mock.patch.object(Compressor, "decode", decode)


def peers_doubled():
    """Only what was sent is wrong, and not the owner's own share."""
    original = Compressor.decode

    def decode(self, messages, segments, out, prescale, *rest):
        original(self, messages, segments, out, 2 * prescale, *rest)

    return mock.patch.object(Compressor, "decode", decode)


def stale_copy():
    original = ChangeTracker.take
    return mock.patch.object(ChangeTracker, "take", lambda self, names: (original(self, names)[0], set()))


GRADIENT_FAULTS = (swapped, wrong_divisor, rank_lost, decoder_off_by_one, peers_doubled)


def check_every_pass():
    schedule.INTERVAL = 1


def stopped(step, weights):
    """The message with which `step()` is stopped, before it has changed `weights()`."""
    before = weights()
    with pytest.raises(LoCoError, match="self-check failed") as caught:
        step()
    assert torch.equal(weights(), before)
    return str(caught.value)
