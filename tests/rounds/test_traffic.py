"""What local steps send between two hosts, counted by the kernel, from the first step on."""

import functools

import pytest

from tests.links import bits_per_value, bytes_across, run_on_two_hosts
from tests.local import ADAM
from tests.training import plain, tiny_llama, train_steps

H, ROUNDS = 16, 1
# Bits a parameter and step, times (N-1)/N: the least that the format can send, and the most allowed.
BUDGETS = {4: (8.5 / H, 0.6), 2: (4.5 / H, 0.32)}


def _measure(cases):
    sent = []
    for kind, bits in cases:
        model = tiny_llama(hidden_size=192, intermediate_size=1024, num_attention_heads=4)
        values = sum(each.numel() for each in model.parameters())
        model, optimizer, loco = plain(
            kind, {"local_steps": H, "bits": bits}, model, functools.partial(ADAM, fused=kind == "ddp")
        )
        across = bytes_across(functools.partial(train_steps, model, optimizer, range(H * ROUNDS)))
        sent.append(bits_per_value(across, values) / H / ROUNDS)
        loco.remove()
    return sent


@pytest.mark.parametrize(
    ("per_host", "cases"), [(1, [("ddp", 4), ("ddp", 2)]), (2, [("hsdp", 4), ("ddp", 2)])]
)
def test_a_round_and_its_steps_keep_to_the_budget(per_host, cases):
    for on_rank in run_on_two_hosts(_measure, cases, per_host=per_host, timeout=250):
        for (_, bits), sent in zip(cases, on_rank, strict=True):
            assert BUDGETS[bits][0] <= sent <= BUDGETS[bits][1]
