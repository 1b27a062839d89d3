"""How many of the link's round trips a step waits for, one after another, and what the exchanges in flight hold."""

import threading
from contextlib import ExitStack
from unittest import mock

import pytest
import torch

from loco_hf.comm import link, pipeline
from loco_hf.comm.link import Link
from loco_hf.comm.transfers import Transfer
from loco_hf.comm.weights import prefetch
from tests.training import plain, tiny_llama, train_steps, weights
from tests.workers import run_ranks

ONE_AT_A_TIME = {(pipeline, "MAX_BYTES_IN_FLIGHT"): 0, (prefetch, "MAX_BYTES_IN_FLIGHT"): 0}
AS_ON_NCCL = {(link, "SEND_RECV_BACKENDS"): ()}
SETUPS = {"fsdp2": ({"weight_bits": 4}, {}), "ddp": ({}, {"bucket_cap_mb": 0.05})}


class Clock:
    """Counts in round trips: what is posted arrives one later, and only a wait moves a thread's time on."""

    def __init__(self, undo):
        self.latest, self.in_flight, self.most_in_flight = 0, {}, 0
        self._threads = {}
        for name in ("start_scatter", "start_gather"):
            undo.enter_context(mock.patch.object(Link, name, self._posting(getattr(Link, name))))
        undo.enter_context(mock.patch.object(Transfer, "wait", self._waiting(Transfer.wait)))
        undo.enter_context(
            mock.patch.object(pipeline.Pipeline, "wait", self._finishing(pipeline.Pipeline.wait))
        )

    def catch_up(self):
        self._threads[threading.get_ident()] = self.latest
        return self.latest

    def _now(self):
        return self._threads.get(threading.get_ident(), 0)

    def _posting(self, original):
        def post(*args, **kwargs):
            transfer = original(*args, **kwargs)
            transfer.due = self._now() + 1
            self.in_flight[id(transfer)] = transfer.buffer.nbytes
            self.most_in_flight = max(self.most_in_flight, sum(list(self.in_flight.values())))
            return transfer

        return post

    def _waiting(self, original):
        def wait(transfer):
            self._threads[threading.get_ident()] = now = max(self._now(), getattr(transfer, "due", 0))
            self.latest = max(self.latest, now)
            self.in_flight.pop(id(transfer), None)
            return original(transfer)

        return wait

    def _finishing(self, original):
        def wait(self_, keep=-1):
            before = list(self_._in_flight)
            original(self_, keep)
            # What ended on another thread has been waited for here too.
            if any(flight not in self_._in_flight for flight in before):
                self.catch_up()

        return wait


def step(kind, layers, changes):
    settings, options = SETUPS.get(kind, ({}, {}))
    with ExitStack() as undo:
        for (module, name), value in changes.items():
            undo.enter_context(mock.patch.object(module, name, value))
        clock = Clock(undo)
        model, optimizer, loco = plain(kind, settings, tiny_llama(num_hidden_layers=layers), **options)
        train_steps(model, optimizer, range(2))
        # As if those were long past, and had left nothing in flight.
        if kind == "ddp":
            loco._adapter._pipeline.wait()
        start, clock.most_in_flight = clock.catch_up(), 0
        train_steps(model, optimizer, [2])
        return clock.latest - start, clock.most_in_flight, weights(model)


def at_two_depths(kind):
    return step(kind, 4, {})[0], step(kind, 8, {}), step(kind, 8, ONE_AT_A_TIME), step(kind, 8, AS_ON_NCCL)


@pytest.mark.parametrize(
    ("kind", "layout", "expected"),
    [
        ("fsdp2", {"per_node": 1}, 2),
        ("ddp", {"per_node": 1}, 2),
        ("hsdp-shard1", {"world": 4, "per_node": 2}, 2),
    ],
)
def test_a_step_waits_as_long_at_any_depth_and_the_order_changes_no_bit(kind, layout, expected):
    for shallow, (deep, _, result), (serial, _, in_turn), (_, _, in_waves) in run_ranks(
        at_two_depths, kind, **layout
    ):
        assert shallow == deep == expected
        assert serial >= 8
        assert torch.equal(result, in_turn) and torch.equal(result, in_waves)


def within(limit):
    return step("fsdp2", 8, {})[1], step("fsdp2", 8, dict.fromkeys(ONE_AT_A_TIME, limit))[1]


def test_what_is_in_flight_stays_within_its_bound():
    for free, bounded in run_ranks(within, 45_000, per_node=1):
        assert 15_000 < bounded <= 45_000 < free
