"""Each takes one of LoCo's safeguards away, through a `MonkeyPatch`, on the simulated GPU."""

from types import SimpleNamespace

import torch

from loco_hf.comm import error_store, streams
from loco_hf.comm.compressor import Compressor


def side_stream_does_not_wait(patch):
    original = streams.side

    def side(device):
        stream = original(device)
        stream.wait_stream = lambda _: None
        return stream

    patch.setattr(streams, "side", side)


def result_is_not_waited_for(patch):
    patch.setattr(streams, "future", lambda _: torch.futures.Future())


def no_record_stream(patch):
    patch.setattr(streams, "record_on_current", lambda _: None)


def no_turns(patch):
    patch.setattr(streams.StreamOrder, "enter", lambda _: None)


def new_loss_scale_each_pass(patch):
    original = Compressor.settle

    def settle(compressor):
        compressor._scale_value = torch.ones(())
        original(compressor)

    patch.setattr(Compressor, "settle", settle)


def overflow_is_read_on_the_host(patch):
    as_on_cpu = SimpleNamespace(current=lambda _: None, record_on_current=streams.record_on_current)
    patch.setattr(error_store, "streams", as_on_cpu)
