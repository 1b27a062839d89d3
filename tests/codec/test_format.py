import pytest
import torch

from loco_hf.codec import Feedback, Format, Segment, Segments
from tests.codec.sender import CPU, Sender


@pytest.mark.parametrize(
    ("bits", "values", "record"),
    [
        (4, [1, -8, 2.4, 0, 7, -1, 3, -2.6], "803f 71f832d0"),
        (4, [8, -8], "803f 87"),
        (4, [0.5, 4], "00bf 8f"),
        (8, [-128, 1, -1], "803f 8001ff"),
        (2, [-2, 1, 0, -1, 1], "803f 120d"),
        (1, [1, -3, -1, 3], "0040 06"),
        (1, [1, 0, -1, 3], "00c0 09"),
        (1, [-1, 0, 1, -3], "01c0 09"),
        (4, [1, float("inf"), 0, 5], "807f 0001"),
    ],
)
def test_bytes_on_the_wire(backend, bits, values, record):
    """Checkpoints hold these records: a change here needs a new version of their format."""
    sender = Sender(backend, len(values), block_size=len(values), bits=bits)
    sender.send(torch.tensor(values, dtype=torch.float32))
    assert bytes(sender.message[0].tolist()) == bytes.fromhex(record)


def test_default_sizes():
    assert [8 * Format(bits, 64).record_bytes / 64 for bits in (1, 2, 4, 8, 32)] == [
        1.25,
        2.25,
        4.25,
        8.25,
        32,
    ]


WIRE, STORED, SEGMENTS = Format(4, 64), Format(8, 64), Segments([Segment(2, 100, 1)], 64)


@pytest.mark.parametrize(
    "change",
    [
        {"source": torch.zeros(101)},
        {"source": torch.zeros(102).double()},
        {"source": torch.zeros(204)[::2]},
        {"base": torch.zeros(100)},
        {"message": WIRE.empty(1, device=CPU)},
        {"message": WIRE.empty(2, 2, device=CPU)},
        {"wire": Format(8, 32)},
        {"wire": Format(32, 64), "message": Format(32, 64).empty(2, device=CPU)},
        {"feedback": Feedback(STORED.empty(2, device=CPU), STORED, 0.2)},
    ],
)
def test_encode_refuses_buffers_that_do_not_fit(backend, change):
    arguments = {
        "source": torch.zeros(102),
        "segments": SEGMENTS,
        "wire": WIRE,
        "message": WIRE.empty(2, device=CPU),
    }
    backend.encode(**arguments)
    with pytest.raises(ValueError):
        backend.encode(**{**arguments, **change})


@pytest.mark.parametrize("shape", [(2,), (0, 2), (2, 1)])
def test_decode_refuses_messages_that_do_not_fit(backend, shape):
    with pytest.raises(ValueError, match="Expected"):
        backend.decode(WIRE.empty(*shape, device=CPU), SEGMENTS, WIRE, torch.zeros(102))


def test_fingerprint_sees_one_bit_and_a_swap(backend):
    weights = torch.arange(1.0, 1001.0)
    nudged, swapped = weights.clone(), weights.clone()
    nudged[500] = torch.nextafter(weights[500], weights[501])
    swapped[[3, 900]] = weights[[900, 3]]
    hashes = backend.fingerprint([weights, weights.clone().requires_grad_(), nudged, swapped]).tolist()
    assert hashes[0] == hashes[1] and len(set(hashes)) == 3
    with pytest.raises(ValueError, match="contiguous"):
        backend.fingerprint([weights.bfloat16()[::2]])
