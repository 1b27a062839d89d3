"""The codec against the paper, and against what training needs of it."""

import math
from pydoc_data.topics import topics

import pytest
import torch
from transformers import LlamaConfig, LlamaForCausalLM

from loco_hf import LoCoConfig
from loco_hf.codec import Tally
from tests.codec.sender import Sender


def randn(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def relative_error(actual, expected):
    return ((actual - expected).double().norm() / expected.double().norm()).item()


def test_fixed_scale_follows_algorithm_1_worked_by_hand(backend):
    """s = 4 and s_e = 16, so a code is worth 1/4 and a unit of error 1/16. All figures are in sixteenths.

    step 1   h = g            6   -3    40  -33     step 2   h = g + e        7   -2   10  -0.5
             q = [h / 4]      2   -1     7   -8              q                2    0    2     0
             h - 4q          -2    1    12   -1              h - 4q          -1   -2    2  -0.5
             e = [half]      -1    0     6    0              e = [mean]      -1   -1    4     0

    `[x]` rounds, ties to even; 40 / 4 is cut off at 7. The new e is the mean of the old one and h - 4q.
    """
    sender = Sender(backend, 4, block_size=4, scale=4, beta=0.5)
    steps = [
        ([6, -3, 40, -33], [2, -1, 7, -8], [-1, 0, 6, 0]),
        ([8, -2, 4, -0.5], [2, 0, 2, 0], [-1, -1, 4, 0]),
    ]
    for gradient, codes, error in steps:
        assert (sender.send(torch.tensor(gradient) / 16) * 4).tolist() == codes
        assert (sender.error * 16).tolist() == error
    assert sender.tally[Tally.CLIPPED] == 1


def test_two_ranks_are_averaged_in_fp32(backend):
    senders = [Sender(backend, 2, block_size=2, scale=4) for _ in range(2)]
    senders[0].send(torch.tensor([1.75, -2.0]))
    senders[1].send(torch.tensor([1.5, -2.0]))
    mean, messages = torch.empty(2), torch.stack([sender.message for sender in senders])
    backend.decode(messages, senders[0].segments, senders[0].wire, mean, factor=1 / 2)
    # The codes sum to 13 and -16, which 4 bits would not hold.
    assert mean.tolist() == [13 / 8, -2.0]


@pytest.mark.parametrize("beta", [0.5, 1, 0])
def test_summed_error_is_within_lemma_2_and_only_with_feedback(backend, beta):
    """|sum(sent - g)| <= T_c sqrt(d) alpha c + sqrt(d) k / (2 s_e), for entries of at most c."""
    d, s, s_e, c, period, alpha = 256, 8.0, 128.0, 0.8, 16, 0.08
    # The paper's Assumption on the bit lengths, with our largest codes; its proof also takes alpha c >= 1 / 2s.
    assert (1 - alpha) * s * c + s / (2 * s_e) <= 7 and period * alpha * beta * s_e * c <= 255
    assert alpha * c >= 1 / (2 * s)
    sender = Sender(backend, d, scale=s, error_scale=s_e, beta=beta)
    gradients = (0.3 * randn(1, d) + 0.005 * randn(128, d)).clamp(-c, c)
    drift, within = torch.zeros(d), []
    for k, gradient in enumerate(gradients, start=1):
        drift += sender.send(gradient) - gradient
        within.append(drift.norm() <= math.sqrt(d) * (period * alpha * c + k / (2 * s_e)))
        if k % period == 0:
            sender.feedback.records.zero_()
    assert all(within) == (beta > 0)


@pytest.fixture(scope="module")
def llama_gradients():
    torch.manual_seed(0)
    shape = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=256, **shape))
    optimizer = torch.optim.AdamW(model.parameters(), 1e-3)
    gradients = []
    for rows in torch.tensor(list(topics["specialnames"].encode()[: 40 * 128])).view(40, 4, 32):
        model(rows, labels=rows).loss.backward()
        gradients.append(torch.cat([parameter.grad.flatten() for parameter in model.parameters()]))
        optimizer.step()
        optimizer.zero_grad()
    return [parameter.numel() for parameter in model.parameters()], torch.stack(gradients)


@pytest.mark.sweep(quick_every=3)
@pytest.mark.parametrize("bits", [4, 2, 1])
def test_feedback_halves_the_error_of_a_40_step_sum(backend, llama_gradients, bits):
    sizes, gradients = llama_gradients
    with_feedback, without = (
        relative_error(
            sum(map(Sender(backend, *sizes, bits=bits, beta=beta).send, gradients)), gradients.sum(0)
        )
        for beta in (None, 0)
    )
    assert with_feedback < without / 2


@pytest.mark.parametrize(("bits", "limit"), [(8, 0.01), (4, 0.12), (2, 0.7), (1, 0.85)])
def test_tiny_and_huge_gradients_keep_their_relative_accuracy(backend, bits, limit):
    magnitudes = [10.0**exponent for exponent in range(-10, 7)]
    sender = Sender(backend, *[1000] * len(magnitudes), bits=bits)
    for gradient in randn(3, len(magnitudes), 1000) * torch.tensor(magnitudes)[:, None]:
        received = sender.send(gradient.flatten()).view_as(gradient)
        assert max(map(relative_error, received, gradient)) < limit


@pytest.mark.parametrize("error_bits", [4, 8, 32])
@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_a_zero_gradient_arrives_as_zero_and_the_rest_of_its_block_still_arrives(backend, bits, error_bits):
    sender, gradients = Sender(backend, 44 * 100, bits=bits, error_bits=error_bits), randn(8, 100, 44)
    for step, gradient in enumerate(gradients):
        if step % 2:
            gradient[step::3], gradient[50:70], gradient[:, step] = 0, 0, 0
        received = sender.send(gradient.flatten()).view_as(gradient)
        assert not received[gradient == 0].any()
        assert torch.cosine_similarity(received.flatten(), gradient.flatten(), dim=0) > 0.5


def test_a_1_bit_block_with_zeros_sends_both_signs_in_turn(backend):
    sender, gradient = Sender(backend, 4, block_size=4, bits=1, error_bits=32), torch.tensor([4.0, -3, 0, 2])
    received = [sender.send(gradient).round().tolist() for _ in range(2)]
    assert received == [[3, 0, 0, 3], [0, -5, 0, 0]]


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_a_spike_is_gone_after_its_own_step(backend, bits):
    (spike, gradient), spiked = randn(2, 4096), Sender(backend, 4096, bits=bits)
    spiked.send(1e6 * spike)
    assert torch.equal(spiked.send(gradient), Sender(backend, 4096, bits=bits).send(gradient))


def test_the_error_added_is_at_most_a_level_and_waits_where_the_gradient_is_zero(backend):
    """The peak is 8, so a level is 1. An error of 5 is cut to 1, and one of 9 is dropped."""
    sender = Sender(backend, 5, block_size=5, beta=1, error_bits=32)
    sender.feedback.records.view(torch.float32)[0] = torch.tensor([0, 5, -9, 0.75, 0.25])
    assert sender.send(torch.tensor([-8.0, 2, 2, 0, 3])).tolist() == [-8, 3, 2, 0, 3]
    assert sender.error.tolist() == [0, 0, 0, 0.75, 0.25]


def test_a_fixed_scale_adds_all_of_the_error_as_the_paper_does(backend):
    sender = Sender(backend, 2, block_size=2, scale=1, beta=1, error_bits=32)
    sender.send(torch.tensor([12.0, -10]))
    assert sender.send(torch.zeros(2)).tolist() == [5, -2]


@pytest.mark.parametrize("bits", [1, 2])
def test_low_bit_error_is_held_to_the_mean_gradient_magnitude(backend, bits):
    sender = Sender(backend, 8, block_size=8, bits=bits, error_bits=32)
    gradient = torch.tensor([8.0, -7.25, *[0.125] * 6])
    for _ in range(5):
        sender.send(gradient)
        assert sender.error.abs().max() == 2
    sender.send(torch.zeros(8))
    assert not sender.error.any()


@pytest.mark.parametrize(("settings", "error"), [({"column_scales": False}, 1), ({"bits": 2, "scale": 1}, 7)])
def test_other_formats_store_all_of_the_error(backend, settings, error):
    sender = Sender(backend, 64, beta=1, error_bits=32, **settings)
    sender.send(torch.tensor([8.0, -8] + [0] * 62))
    assert sender.error.max() == error


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
@pytest.mark.parametrize("value", [math.inf, -math.inf, math.nan])
def test_overflow_arrives_in_place_and_stays_out_of_the_error(backend, bits, value):
    sender, gradient = Sender(backend, 128, bits=bits, clip_value=10), randn(128)
    clean = sender.send(gradient)
    received = sender.send(gradient.index_fill(0, torch.tensor(70), value))
    torch.testing.assert_close(received[70].item(), value, equal_nan=True)
    assert received.isfinite().sum() == 127 and sender.tally[Tally.OVERFLOWS] == 1
    assert sender.error[:64].any() and not sender.error[64:].any()
    assert torch.equal(sender.send(gradient)[64:], clean[64:])


@pytest.mark.parametrize(
    ("settings", "beta"),
    [
        ({}, 0.5),
        ({"bits": 2}, 0.4),
        ({"column_scales": False}, 0.2),
        ({"bits": 8}, 0.2),
        ({"bits": 2, "column_scales": False}, 1),
        ({"bits": 1}, 1),
        ({"bits": 16, "beta": 1}, 0),
    ],
)
def test_default_beta(settings, beta):
    assert LoCoConfig(**settings).effective_beta == beta


def test_default_beta_of_a_fixed_scale_lets_the_error_move(backend):
    sender = Sender(backend, 1, scale=4)
    assert sum(sender.send(torch.tensor([0.12])) for _ in range(20)) > 2
