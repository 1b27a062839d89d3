"""With column scales, the small entries of a matrix arrive as true as the large ones."""

import pytest
import torch

from loco_hf.codec import Format, Segment, Segments
from loco_hf.codec.format import MAX_COLUMN_CODE, USES_COLUMNS, row_length
from tests.codec.sender import CPU, Sender


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def large_columns(columns, factor=100.0):
    return torch.where(torch.arange(columns) % 60 == 7, factor, 1.0)


def error_of_small_entries(backend, gradient, start=0, **settings):
    """Send the matrix from value `start` on, and return the relative error outside its large columns."""
    flat, small = (
        gradient.flatten()[start:],
        (large_columns(gradient.shape[1]) == 1).expand_as(gradient).flatten()[start:],
    )
    received = Sender(backend, len(flat), row_length=gradient.shape[1], **settings).send(flat)
    return ((received - flat)[small].norm() / flat[small].norm()).item()


@pytest.mark.parametrize(("bits", "most"), [(4, 0.12), (3, 0.25), (2, 0.5)])
@pytest.mark.parametrize(("rows", "columns", "start"), [(128, 256, 0), (129, 200, 200), (65, 147, 147 - 31)])
def test_large_columns_do_not_drown_the_rest(backend, rows, columns, start, bits, most):
    gradient = randn(rows, columns) * large_columns(columns)
    assert error_of_small_entries(backend, gradient, start, bits=bits) < most
    assert error_of_small_entries(backend, gradient, start, bits=bits, column_scales=False) > 0.7


@pytest.mark.parametrize(("rows", "most"), [(32, 0.2), (8, 0.4)])
def test_in_a_thin_matrix_only_the_neighbours_of_a_large_column_suffer(backend, rows, most):
    assert error_of_small_entries(backend, randn(rows, 512) * large_columns(512)) < most


def test_a_huge_row_does_not_set_the_scales_of_the_others(backend):
    gradient = randn(64, 128) * large_columns(128)
    gradient[5] = 1e9 * randn(128, seed=1) * (randn(128, seed=2) > 0)
    received = Sender(backend, gradient.numel(), row_length=128).send(gradient.flatten()).view(64, 128)
    assert (((received - gradient) / large_columns(128))[6:]).std() < 0.2


def test_an_embedding_keeps_its_few_live_rows_true_and_the_rest_at_zero(backend):
    gradient = torch.zeros(192, 128)
    gradient[[3, 70, 71]] = randn(3, 128) * large_columns(128) * torch.tensor([[1.0], [1e-3], [1e2]])
    received = Sender(backend, gradient.numel(), row_length=128).send(gradient.flatten()).view(192, 128)
    assert not received[gradient == 0].any()
    assert (received.sign() != gradient.sign()).sum() < 0.03 * 3 * 128


def test_a_block_that_the_scales_do_not_fit_goes_without_them(backend):
    gradient = randn(64, 64).sign() * torch.tensor([1.0, 100.0]).repeat(32)
    gradient[9] = randn(64, seed=1).sign()
    sender = Sender(backend, 64 * 64, row_length=64)
    received = sender.send(gradient.flatten()).view(64, 64)
    assert sender.message[9, -1] < USES_COLUMNS and (received[9] - gradient[9]).abs().max() <= 1 / 8


def test_the_stored_error_repays_the_small_columns_too(backend):
    gradients = randn(40, 64 * 128) * large_columns(128, 1000.0).repeat(64)
    small = large_columns(128).repeat(64) == 1

    def error_of_the_sum(**settings):
        sender = Sender(backend, 64 * 128, row_length=128, **settings)
        return sum(sender.send(each) - each for each in gradients)[small].std()

    assert error_of_the_sum() < 1.05 * error_of_the_sum(error_bits=32) < 0.5 * error_of_the_sum(beta=0)


def test_a_spike_in_the_small_columns_is_not_replayed(backend):
    sender, columns = Sender(backend, 64 * 128, row_length=128), large_columns(128).repeat(64)
    sender.send(100 * randn(64 * 128))
    gradient = randn(64 * 128, seed=1) * columns
    assert ((sender.send(gradient) - gradient) / columns).std() < 0.2


def test_a_columns_code_counts_quarter_octaves_below_its_rows_peak(backend):
    values, wire = torch.tensor([[8.0, 0.375, -2.0, 0.0]]), Format(4, 4, columns=True, quadratic=True)
    rows = values * torch.tensor([[1.0], [-1.0], [1.0], [1.0]])
    rows[0] = torch.tensor([-8.0, 0.15, -0.6, 0.0])
    segments, message = Segments([Segment(0, 16, row_length=4)], 4), wire.empty(1, 4, device=CPU)
    backend.encode(rows.flatten(), segments, wire, message[0])
    # A quarter of an octave for each step of a code: 1, about 1/24, about 1/4.6, and a column of zeros.
    assert (message[0, :, -1] & MAX_COLUMN_CODE).tolist() == [0, 18, 8, 127]


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((), 0),
        ((768,), 0),
        ((3072, 768), 768),
        ((3072, 16), 16),
        ((8, 3072, 768), 768),
        ((128, 64, 3, 3), 576),
        ((128, 3, 3, 64), 64),
        ((64, 2**23), 0),
        ((1, 197, 768), 768),
    ],
)
def test_row_length(shape, expected):
    assert row_length(shape) == expected
