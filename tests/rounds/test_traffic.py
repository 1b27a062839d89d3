"""What local steps send between two hosts, counted by the kernel, in the first round and with its self-check."""

import pytest

from tests.links import bits_per_value, bytes_across, run_on_two_hosts
from tests.training import plain, tiny_llama, train_steps

H = 16
# Bits a parameter and step, times (N-1)/N: the least that the format can send, and the most allowed.
BUDGETS = {4: (8.5 / H, 0.6), 2: (4.5 / H, 0.32)}


def _measure(kind, settings):
    model = tiny_llama(hidden_size=256, intermediate_size=1024, num_hidden_layers=1)
    values = sum(each.numel() for each in model.parameters())
    model, optimizer, loco = plain(kind, {"local_steps": H, **settings}, model)

    def one_round():
        train_steps(model, optimizer, range(H))
        # Behind compute, the last fragment is still on its way.
        loco._local.wait_for_overlap()

    sent = bytes_across(one_round)
    loco.remove()
    return bits_per_value(sent, values) / H


def _measure_each(cases):
    return [_measure(*case) for case in cases]


@pytest.mark.parametrize(
    ("per_host", "cases"),
    [
        (1, [("ddp", {"bits": 4}), ("ddp", {"bits": 2, "overlap_rounds": True})]),
        pytest.param(2, [("hsdp", {"bits": 4}), ("ddp", {"bits": 2})], marks=pytest.mark.slow),
    ],
)
def test_a_round_and_its_steps_keep_to_the_budget(per_host, cases):
    for on_rank in run_on_two_hosts(_measure_each, cases, per_host=per_host, timeout=250):
        for (_, settings), sent in zip(cases, on_rank, strict=True):
            least, most = BUDGETS[settings["bits"]]
            assert least <= sent <= most
