"""Generated inputs, and the check that a fused backend gives the reference's result on them."""

import itertools
from dataclasses import dataclass

import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from loco_hf.codec import DTYPES, Feedback, Format, Segment, Segments, Tally, reference

INF, NAN = float("inf"), float("nan")


@dataclass(frozen=True)
class Case:
    sizes: tuple = (1100, 0, 1, 64, 77)
    block_size: int = 64
    bits: int = 4
    error_bits: int = 8
    beta: float = 0.2
    scale: float | None = None
    error_scale: float | None = None
    dtype: torch.dtype = torch.float32
    base_dtype: torch.dtype | None = None
    out_dtype: torch.dtype = torch.float32
    magnitude: float = 1.0
    growth: float = 1.0
    """Multiplies the magnitude at each step."""
    zeros: float = 0.0
    specials: tuple = ()
    loss_scale: float | None = None
    clip: float | None = None
    factor: float = 0.5
    accumulate: bool = False
    steps: int = 2
    seed: int = 0
    row_lengths: tuple = ()
    """With any, there are column scales wherever the other settings allow them. The segments take them in turn."""
    column_spread: float = 1.5
    signs_only: bool = False
    start: int = 1
    gap: int = 3

    @property
    def formats(self):
        columns = (
            bool(self.row_lengths) and 2 <= self.bits <= 4 and self.scale is None and self.block_size <= 256
        )
        in_error = columns and self.error_bits != 32 and self.error_scale is None
        return (
            Format(self.bits, self.block_size, self.scale, columns, columns),
            Format(self.error_bits, self.block_size, self.error_scale, in_error),
        )


# What random draws would seldom hit.
CORNERS = {
    "default": Case(),
    "weights-8": Case(bits=8, beta=0, dtype=torch.bfloat16, out_dtype=torch.bfloat16),
    "weights-4": Case(beta=0, base_dtype=torch.bfloat16, out_dtype=torch.bfloat16, accumulate=True),
    "8-bits": Case(bits=8, dtype=torch.float16, clip=1.5, loss_scale=3.0),
    "2-bits": Case(bits=2, beta=1),
    "1-bit": Case(bits=1, beta=1),
    "after-a-spike": Case(growth=1e-2, steps=3, zeros=0.1),
    "1-bit-zeros": Case(bits=1, beta=1, zeros=0.02, growth=0.3, specials=(NAN, INF)),
    "paper": Case(scale=4.0, error_scale=16.0, beta=0.5),
    "inf": Case(specials=(INF,), clip=1.0),
    "mixed-overflow": Case(specials=(INF, -INF, NAN) * 5, out_dtype=torch.bfloat16),
    "largest": Case(specials=(3.4e38, -3.4e38)),
    "smallest": Case(magnitude=1e-37),
    "zero": Case(magnitude=0),
    "odd-packing": Case(block_size=13, bits=2, error_bits=4, specials=(-INF,)),
    "largest-block": Case(sizes=(70000, 5), block_size=65536, error_bits=4, steps=1),
    "many-segments": Case(sizes=tuple(range(70)), block_size=16, steps=1),
    "nothing": Case(sizes=(0,)),
    "3-bits": Case(bits=3, beta=1, specials=(NAN,)),
    "columns": Case(sizes=(72 * 70 + 5, 0, 1, 640), row_lengths=(72, 5, 9, 0), steps=3),
    "aligned-columns": Case(sizes=(2048, 1032), row_lengths=(16, 128), start=8, gap=0, dtype=torch.bfloat16),
    "3-bit-columns": Case(bits=3, row_lengths=(13, 200), zeros=0.3, loss_scale=3.0, clip=2.0),
    "2-bit-columns": Case(bits=2, row_lengths=(17,), beta=0),
    "columns-after-a-spike": Case(row_lengths=(16,), growth=1e-2, steps=3, error_bits=4, block_size=24),
    "overflow-in-columns": Case(row_lengths=(16,), specials=(INF, NAN, 3e38, -1e29), steps=3),
    "columns-that-misfit": Case(row_lengths=(16,), column_spread=0, signs_only=True),
    "tiny-columns": Case(row_lengths=(16,), magnitude=1e-37, error_bits=32),
}


def _maybe(*values):
    return st.sampled_from((None, None, *values))


CASES = st.builds(
    Case,
    sizes=st.lists(st.integers(0, 700), min_size=1, max_size=4).map(tuple),
    block_size=st.sampled_from((64, 64, 64, 1, 2, 4, 8, 32, 256)) | st.integers(1, 130),
    bits=st.sampled_from((4, 4, 8, 3, 2, 1)),
    error_bits=st.sampled_from((8, 4, 32)),
    beta=st.sampled_from((0.2, 0, 0.5, 1)),
    scale=_maybe(None, 3.0, 2.0**19),
    error_scale=_maybe(None, 12.0, 2.0**21),
    dtype=st.sampled_from(DTYPES),
    base_dtype=_maybe(*DTYPES),
    out_dtype=st.sampled_from(DTYPES),
    magnitude=st.sampled_from((1.0, 1e-10, 1e-5, 1e3, 1e6)),
    growth=st.sampled_from((1.0, 0.1, 1e-4)),
    zeros=st.sampled_from((0.0, 0.02, 0.9)),
    specials=st.lists(st.sampled_from((INF, -INF, NAN, 0.0, -0.0, 1e-40)), max_size=3).map(tuple),
    loss_scale=_maybe(65536.0, 0.3),
    clip=_maybe(1e-5, 1.0),
    factor=st.sampled_from((1.0, 1 / 3)),
    accumulate=st.booleans(),
    steps=st.integers(1, 3),
    seed=st.integers(0, 99),
    row_lengths=st.lists(st.sampled_from((0, 1, 8, 64, 1000)) | st.integers(1, 150), max_size=3).map(tuple),
)


def check_generated(backend, device, examples):
    @settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=HealthCheck,
    )
    @given(CASES)
    def run(case):
        check(backend, device, case)

    run()


def check(backend, device, case):
    """Encode `case.steps` gradients, then decode them as if from as many senders."""
    generator = torch.Generator().manual_seed(case.seed)
    wire, stored = case.formats
    segments = _scattered_segments(case, wire)
    columns = torch.ones(segments.extent + 3)
    for start, size, _, _, row_length, _ in segments.rows if wire.columns else ():
        factors = (torch.randn(row_length, generator=generator) * case.column_spread).exp()
        columns[start : start + size] = factors[torch.arange(size) % row_length]
    error_segments = Segments.of(0, segments.array[::-1, 1], wire.block_size, 0, segments.array[::-1, 4])
    error_rows = [
        block + i for _, size, _, block, *_ in segments.rows[::-1] for i in range(wire.blocks(size))
    ]

    def draw(dtype, specials=(), size=1.0):
        x = torch.randn(2, segments.extent + 3, generator=generator)
        x = (x[0].sign() if case.signs_only else x[0] * x[1].exp()) * columns * case.magnitude * size
        x[torch.rand(len(x), generator=generator) < case.zeros] = 0
        x[torch.randint(len(x), (len(specials),), generator=generator)] = torch.tensor(specials)
        return x.to(dtype)

    def there(tensor):
        return None if tensor is None else tensor.to(device, copy=True)

    loss_scale = case.loss_scale and torch.tensor(case.loss_scale)
    # A spare record ends each buffer, to show a write past the end.
    messages = torch.full((case.steps, segments.blocks + 1, wire.record_bytes), 0xA5, dtype=torch.uint8)
    error = torch.zeros(segments.error_extent + 1, stored.record_bytes, dtype=torch.uint8)
    for step, message in enumerate(messages):
        source = draw(case.dtype, case.specials if step == case.steps // 2 else (), case.growth**step)
        base = case.base_dtype and draw(case.base_dtype)
        expected = (message, error, torch.ones(len(Tally), dtype=torch.float64))
        actual = [there(each) for each in expected]
        for each, move, (sent, kept, tally) in ((backend, there, actual), (reference, _as_is, expected)):
            each.encode(
                move(source),
                segments,
                wire,
                sent,
                feedback=Feedback(kept, stored, case.beta) if case.beta else None,
                base=move(base),
                loss_scale=move(loss_scale),
                clip=case.clip,
                tally=tally.zero_() if step else tally,
            )
        _assert_same_records(actual[0].cpu(), message, wire, case)
        _assert_same_records(actual[1].cpu(), error, stored, case)
        # The fused kernels square in fp32.
        norms = [
            each.squared_norm(move(error[error_rows]), error_segments, stored).cpu()
            for each, move in ((backend, there), (reference, _as_is))
        ]
        if norms[1] < 1e37:
            torch.testing.assert_close(*norms, rtol=1e-4, atol=1e-33)
        if expected[2][Tally.SQUARED_VALUE] < 1e37:
            torch.testing.assert_close(actual[2].cpu(), expected[2], rtol=1e-3, atol=1e-35)

    expected = draw(case.out_dtype)
    actual = there(expected)
    for each, move, out in ((backend, there, actual), (reference, _as_is, expected)):
        options = {"factor": case.factor, "loss_scale": move(loss_scale), "accumulate": case.accumulate}
        each.decode(move(messages), segments, wire, out, **options)
    torch.testing.assert_close(actual.cpu(), expected, rtol=0, atol=0, equal_nan=True)
    assert case.bits == 1 or torch.equal(
        actual.cpu().signbit()[expected == 0], expected.signbit()[expected == 0]
    )


def check_fingerprint(backend, device):
    generator = torch.Generator().manual_seed(0)
    shapes = [(), (0,), (1,), (3, 5), (0, 4), (20001,)]
    tensors = [torch.randn(shape, generator=generator).to(dtype) for dtype in DTYPES for shape in shapes]
    moved = [tensor.to(device) for tensor in tensors]
    # A view need not start where its storage does.
    actual = backend.fingerprint([*moved, moved[-1][7:]])
    assert torch.equal(actual.cpu(), reference.fingerprint([*tensors, tensors[-1][7:].clone()]))
    assert backend.fingerprint([moved[1]]).tolist() == [0]


def _as_is(tensor):
    return tensor


def _scattered_segments(case, wire):
    """Segments with gaps between them, whose stored error is in the opposite order."""
    segments, start, error_block = [], case.start, sum(wire.blocks(size) + 1 for size in case.sizes)
    for size, row_length in zip(case.sizes, itertools.cycle(case.row_lengths or (0,))):
        error_block -= wire.blocks(size) + 1
        segments.append(Segment(start, size, error_block, row_length))
        start += size + case.gap
    return Segments(segments, wire.block_size)


def _assert_same_records(actual, expected, form, case):
    differing = (_one_nan(actual, form) != _one_nan(expected, form)).any(dim=1)
    if not case.formats[0].caps_stored_error:
        assert not differing.any(), f"records {differing.nonzero().flatten().tolist()} of {form} differ"
    elif differing.any():
        # A mean's last digit depends on the order of its sum, and now and then that tips its rounding to bf16.
        assert differing.sum() <= 1 + len(differing) // 100
        got, wanted = (reference.decompress(each[differing], form) for each in (actual, expected))
        assert (got - wanted).abs().max() <= wanted.abs().max() * (0.15 if form.bits == 4 else 0.03)


def _one_nan(records, form):
    records = records.clone()
    if form.bits != 32:
        records[records[:, :2].flatten().clone().view(torch.bfloat16).isnan(), :2] = 0xFF
    return records
