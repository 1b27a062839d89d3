"""A work handle runs its generator once, step by step, and never passes off a failed exchange as finished."""

import weakref

import pytest
import torch

from loco_hf.comm.work import one_at_a_time, returns_work


@returns_work
def exchange(log, name="", source=None, fails=False):
    log.append(f"send{name}")
    del source
    yield
    if fails:
        raise ConnectionError("the peer is gone")
    log.append(f"gather{name}")
    yield
    log.append(f"decode{name}")


def test_it_starts_at_once_and_each_step_runs_once():
    work = exchange(log := [])
    assert log == ["send"]
    assert work.advance() and log == ["send", "gather"]
    work.wait()
    work.wait()
    assert log == ["send", "gather", "decode"] and not work.advance()


def test_every_wait_raises_after_a_failure():
    work = exchange([], fails=True)
    for _ in range(2):
        with pytest.raises(ConnectionError):
            work.wait()


def test_the_handle_does_not_keep_the_source_alive():
    source = torch.zeros(1)
    alive, work = weakref.ref(source), exchange([], source=source)
    del source
    assert alive() is None and work.advance()


def test_a_chunk_is_finished_before_the_next_one_starts():
    log = []
    one_at_a_time("12", lambda name: exchange(log, name))
    assert log == ["send1", "gather1", "decode1", "send2"]
