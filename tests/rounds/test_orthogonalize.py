"""Orthogonalizing a delta, against the singular value decomposition."""

import pytest
import torch

from loco_hf.rounds import spectrum
from loco_hf.rounds.spectrum import KNEE, columns_of, orthogonalize
from tests.training import distance
from tests.workers import device


def delta(rows, columns, decay=1.0):
    """Its singular values fall as a power of their place."""
    noise = torch.randn(rows, columns, generator=torch.Generator().manual_seed(0))
    left, values, right = torch.linalg.svd(noise, full_matrices=False)
    return ((left * torch.arange(1, len(values) + 1) ** -decay) @ right).to(device())


def orthogonalized(matrix):
    orthogonalize(values := matrix.flatten().clone(), matrix.shape[1], 0)
    return values.view_as(matrix)


@pytest.mark.parametrize("shape", [(2, 40), (96, 96), (64, 300), (500, 48)])
@pytest.mark.parametrize("decay", [0.0, 1.0, 8.0])
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_strong_directions_come_out_equal_and_the_length_stays(shape, decay, scale):
    matrix = delta(*shape, decay)
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    expected = (left * values / (values**2 + KNEE**2 * values.square().mean()).sqrt()) @ right
    actual = orthogonalized(matrix * scale) / scale
    assert actual.norm().item() == pytest.approx(matrix.norm().item(), rel=1e-4)
    assert distance(actual, expected * matrix.norm() / expected.norm()) < 0.1


def test_zeros_stay_and_nothing_too_small_to_square_becomes_a_nan():
    matrix = delta(40, 60)
    matrix[3], matrix[:, 7], matrix[10:20, 30:50] = 0, 0, 0
    assert torch.equal(orthogonalized(matrix) == 0, matrix == 0)
    for scale in (0, 1e-18, 1e-25, 1e-40):
        assert orthogonalized(matrix * scale).abs().max() <= 2 * scale


def test_a_segment_is_orthogonalized_by_its_whole_rows_and_in_fp32_under_autocast():
    matrix = delta(20, 30)
    segment = matrix.flatten()[70:500].clone()
    with torch.autocast(device().type, torch.bfloat16):
        orthogonalize(segment, 30, offset=70)
    expected = matrix.clone()
    expected[3:16] = orthogonalized(matrix[3:16])
    assert torch.equal(segment, expected.flatten()[70:500]) and distance(expected, matrix) > 0.1
    for first, count in ((0, 0), (5, 10), (25, 40)):
        orthogonalize(segment := matrix.flatten()[:count].clone(), 30, first)
        assert torch.equal(segment, matrix.flatten()[:count])


def test_a_large_matrix_goes_in_blocks(monkeypatch):
    matrix = delta(90, 40)
    expected = torch.cat([orthogonalized(half) for half in matrix.chunk(2, dim=1)], dim=1)
    monkeypatch.setattr(spectrum, "MAX_SIDE", 32)
    monkeypatch.setattr(spectrum, "CHUNK_VALUES", 500)
    assert distance(orthogonalized(matrix), expected) < 1e-4


def test_columns_are_a_layers_inputs():
    shapes = [(), (100,), (50, 8), (50, 64), (8, 50, 64), (32, 5, 3, 3), (4, 0)]
    assert list(map(columns_of, shapes)) == [1, 1, 8, 64, 64, 45, 1]


@pytest.mark.parametrize("rank", [1, 3])
def test_products_in_bf16_turn_no_direction_round(rank, monkeypatch):
    """As under `set_float32_matmul_precision("medium")`. A delta of low rank is the hardest case."""
    generator, exact = torch.Generator().manual_seed(rank), torch.Tensor.__matmul__
    matrix = torch.randn(1024, rank, generator=generator) @ torch.randn(rank, 1024, generator=generator)
    monkeypatch.setattr(
        torch.Tensor, "__matmul__", lambda *both: exact(*(each.bfloat16().float() for each in both))
    )
    assert distance(orthogonalized(matrix), matrix) < 0.3
