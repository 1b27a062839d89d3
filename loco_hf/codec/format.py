"""The wire format, and the arguments that every backend's kernels take.

Values travel in blocks. A block is one record, and a message is a `[blocks, record_bytes]` array of bytes.
The stored error has the same form. See `docs/reference/format.md`.

With column scales, a segment is also divided into bands of `block_size` rows. A band has as many blocks as
columns, so each of its records carries one column's scale. A band can be decoded only as a whole.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from loco_hf.config import LoCoConfig

# Ranks compare it at install. It goes up when the same settings give other messages.
WIRE_VERSION = 2
DTYPES = (torch.float32, torch.bfloat16, torch.float16)
HEADER_BYTES = 2
# A header's last bit, where it stands in an fp32.
LAST_HEADER_BIT = 1 << 16
# A smaller scale is stored as zero: its inverse would overflow.
MIN_SCALE = torch.finfo(torch.float32).tiny
# Peaks are held to this, so that rounding the scale up cannot make a finite value decode as inf.
MAX_PEAK = torch.finfo(torch.bfloat16).max
# A record's column byte has a column's code in its low bits. Its top bit says whether this block uses the scales.
MAX_COLUMN_CODE, USES_COLUMNS = 0x7F, 0x80
# A code is how far the scale's fp32 bits lie below those of 1, in units of about a quarter of an octave.
BITS_OF_ONE, COLUMN_CODE_SHIFT = 0x3F800000, 21
# A block goes without column scales if they would bring its values this close to overflow,
MAX_SCALED_PEAK = 2.0**100
# or if they would leave it a mean squared error above this, in levels of the plain format.
MAX_MISFIT = 0.5
# A row takes in further dimensions while it is shorter than this. A band of longer rows would outgrow a chunk.
SHORT_ROW, LONGEST_ROW = 64, 1 << 20
# The odd constants that `fingerprint` mixes with; the first is the 32-bit golden ratio.
HASH_POSITION, HASH_MULTIPLIER = 0x9E3779B1, 0x45D9F3B


@dataclass(frozen=True)
class Format:
    """How one block is stored: a bf16 header and packed codes, or plain fp32 values at 32 bits.

    The header is the block's scale. With a fixed `scale` it is 1, and a code is worth `1 / scale`.
    A header that is inf or NaN marks an overflow: entries with a non-zero code take the header's value.
    At 1 bit, a negative header marks a block with zeros: code 0 is zero, and the header's last bit is code 1's sign.
    """

    bits: int
    block_size: int
    scale: float | None = None
    columns: bool = False
    """Whether each record ends with a column byte."""
    quadratic: bool = False
    """Whether, in a block that uses column scales, code `k` stands for level `k * (|k| + 2)`, and not for `k`."""

    @classmethod
    def of_gradients(cls, config: LoCoConfig) -> "Format":
        """Return the format in which gradients travel."""
        columns = config.effective_column_scales
        return cls(config.bits, config.block_size, config.scale, columns, quadratic=columns)

    @classmethod
    def of_error(cls, config: LoCoConfig) -> "Format":
        """Return the format of the stored error, which has column scales where the gradients do and it needs them."""
        scale = config.effective_error_scale
        columns = config.effective_column_scales and config.error_bits != 32 and scale is None
        return cls(config.error_bits, config.block_size, scale, columns)

    @property
    def code_bytes(self) -> int:
        """The number of bytes that one block's codes take.

        Byte `j` holds values `j`, `j + code_bytes`, ... from its low bits up, which suits SIMD. At 3 bits,
        the codes' two low bits are packed like that first, and then their top bits.
        """
        return sum(-(-self.block_size * bits // 8) for bits in self.field_bits)

    @property
    def field_bits(self) -> tuple[int, ...]:
        """The widths of the parts into which a code is split for packing, from its low bits up."""
        return (2, 1) if self.bits == 3 else (self.bits,)

    @property
    def record_bytes(self) -> int:
        """The number of bytes that one block takes, with its header and its column byte."""
        return self.code_bytes if self.bits == 32 else HEADER_BYTES + self.code_bytes + self.columns

    @property
    def bits_per_value(self) -> float:
        """The bits that one value takes, with its share of the scales."""
        return 8 * self.record_bytes / self.block_size

    @property
    def peak_level(self) -> int:
        """The magnitude that a block's peak is scaled to, with quadratic levels.

        That is the lowest level. At 2 bits it lies a little beyond, or most of a block would round to zero.
        """
        half = 1 << (self.bits - 1)
        return 10 if self.bits == 2 else half * (half + 2)

    @property
    def error_fraction(self) -> float:
        """How much error `encode` may add to an entry, as a fraction of its block's largest gradient.

        That is one plain level, or half of one where most quadratic levels are much finer. With a fixed scale it is 0,
        which stands for no limit, as in the paper.
        """
        if self.scale is not None:
            return 0.0
        return 2.0**-self.bits if self.quadratic and self.bits == 4 else 2.0 ** (1 - self.bits)

    @property
    def caps_stored_error(self) -> bool:
        """Whether the error is clamped, when it is stored, to its block's mean gradient magnitude.

        Below 4 bits, plain codes often cannot reach a block's large values, whose error would pile up and arrive late.
        """
        return self.bits < 4 and self.scale is None and not self.columns

    def blocks(self, values: int) -> int:
        """Return how many blocks `values` consecutive values need."""
        return -(-values // self.block_size)

    def empty(self, *shape: int, device: torch.device) -> Tensor:
        """Allocate uninitialized records, as bytes of shape `[*shape, record_bytes]`."""
        return torch.empty((*shape, self.record_bytes), dtype=torch.uint8, device=device)


class Segment(NamedTuple):
    """Consecutive values in a flat tensor. A segment starts a new block, so no block holds values of two."""

    start: int
    size: int
    error_block: int = 0
    """Where its blocks start in the stored error."""
    row_length: int = 0
    """The stride from one row to the next, or 0 if unknown. The segment may begin inside a row."""


def row_length(shape: Sequence[int]) -> int:
    """Return the row length for a tensor that has `shape` in memory order, or 0 if it has no rows to speak of.

    A row is the last dimension, as for a matrix or for stacked experts. If that is short, as a convolution's kernel
    is, the row takes in the dimensions before it, but never the first.
    """
    length = 1
    for size in reversed(shape[1:]):
        length *= size
        if length >= SHORT_ROW:
            break
    return length if len(shape) > 1 and length <= LONGEST_ROW else 0


def band_blocks(row_lengths: Any, block_size: int) -> Any:
    """Return the number of blocks in a band, which is the row length. Where that is unknown, a block is a row."""
    return np.where(row_lengths > 0, row_lengths, block_size)


class Segments:
    """The segments of one message, in order. Build it once and keep it, since it caches its device table."""

    def __init__(self, segments: Iterable[Segment], block_size: int) -> None:
        self._set(np.array(list(segments), dtype=np.int64).reshape(-1, len(Segment._fields)), block_size)

    @classmethod
    def of(
        cls, starts: Any, sizes: Any, block_size: int, error_blocks: Any = 0, row_lengths: Any = 0
    ) -> "Segments":
        """Build many segments at once, from NumPy arrays of the fields of `Segment`."""
        segments = cls.__new__(cls)
        fields = np.broadcast_arrays(starts, sizes, error_blocks, row_lengths)
        segments._set(np.stack(fields, axis=-1).reshape(-1, len(fields)), block_size)
        return segments

    def _set(self, segments: Any, block_size: int) -> None:
        starts, sizes, error_blocks, row_lengths = segments[segments[:, 1] > 0].T
        blocks, row_lengths = -(-sizes // block_size), band_blocks(row_lengths, block_size)
        bands = -(-blocks // row_lengths)
        self.block_size = block_size
        self.array = np.stack(
            [starts, sizes, np.cumsum(blocks) - blocks, error_blocks, row_lengths, np.cumsum(bands) - bands],
            axis=1,
        )
        """A row for each segment that is not empty.

        It has the start, the size, the first block in the message and in the error, the row length and the first band.
        """
        self.blocks, self.bands, self.values = int(blocks.sum()), int(bands.sum()), int(sizes.sum())
        self.most_columns = int(np.minimum(row_lengths, sizes).max(initial=0))
        self.extent = int((starts + sizes).max(initial=0))
        self.error_extent = int((error_blocks + blocks).max(initial=0))
        self._tables: dict[Hashable, Tensor] = {}

    @property
    def rows(self) -> list[list[int]]:
        """The rows of `array`, as Python lists."""
        rows: list[list[int]] = self.array.tolist()
        return rows

    def table(self, device: torch.device) -> Tensor:
        """Return `array` as a tensor on `device`, for the kernels to read.

        Each stream gets its own copy, since another stream could read it before the upload ends, or after it is freed.
        """
        on_host = device.type == "cpu"
        key = device if on_host else torch.cuda.current_stream(device)
        if key not in self._tables:
            table = torch.from_numpy(self.array)
            # From pinned memory the copy does not make the host wait for the device.
            self._tables[key] = table if on_host else table.pin_memory().to(device, non_blocking=True)
        return self._tables[key]


@dataclass(frozen=True)
class Feedback:
    """The stored error, which `encode` adds to the values and then updates in place."""

    records: Tensor
    format: Format
    beta: float


class Tally(IntEnum):
    """Positions in the float64 tensor that `encode` adds its sums to. Overflowed blocks add to the last alone."""

    SQUARED_ERROR = 0
    SQUARED_VALUE = 1
    CLIPPED = 2
    OVERFLOWS = 3


def words_of(tensor: Tensor) -> Tensor:
    """View a contiguous tensor's memory as 16-bit words, which is what `fingerprint` hashes."""
    if not tensor.is_contiguous():
        raise ValueError(f"Only a contiguous tensor has a fingerprint; got strides {tensor.stride()}.")
    flat = tensor.detach().as_strided((tensor.numel(),), (1,))
    if flat.element_size() == 1 and (len(flat) % 2 or flat.storage_offset() % 2):
        flat = torch.cat([flat.view(torch.uint8), flat.new_zeros(len(flat) % 2, dtype=torch.uint8)])
    return flat.view(torch.int16)


def check_records(
    records: Tensor, form: Format, blocks: int, segments: Segments, device: torch.device
) -> None:
    """Raise `ValueError` unless `records` holds at least `blocks` contiguous records of `form` on `device`."""
    fits = records.shape[-1] == form.record_bytes and records.shape[-2] >= blocks
    if not (fits and form.block_size == segments.block_size and records.dtype == torch.uint8):
        raise ValueError(f"Expected {blocks} records of {form}, got {records.dtype} {tuple(records.shape)}.")
    if not records.is_contiguous() or records.device != device:
        raise ValueError(f"Records must be contiguous and on {device}.")


def check_buffers(
    segments: Segments,
    wire: Format,
    message: Tensor,
    *flat: Tensor | None,
    feedback: Feedback | None = None,
    stacked: bool = False,
) -> None:
    """Raise `ValueError` unless the buffers have the sizes, dtypes and device that `segments` need.

    The fused kernels index raw memory, so a buffer that does not fit must be stopped here. With `stacked`, `message`
    holds one message for each sender.
    """
    if wire.bits not in (1, 2, 3, 4, 8):
        raise ValueError(f"Messages have 1, 2, 3, 4 or 8 bits a value, not {wire.bits}.")
    if not stacked and wire.columns != wire.quadratic:
        raise ValueError(f"A message has column scales together with quadratic levels, unlike {wire}.")
    if feedback is not None and (feedback.format.quadratic or feedback.format.columns > wire.columns):
        raise ValueError(f"The error of {wire} cannot be stored as {feedback.format}.")
    if message.dim() != 2 + stacked or (stacked and not len(message)):
        expected = "[senders, blocks, bytes]" if stacked else "[blocks, bytes]"
        raise ValueError(f"Expected records as {expected}, got {tuple(message.shape)}.")
    check_records(message, wire, segments.blocks, segments, message.device)
    if feedback is not None:
        check_records(feedback.records, feedback.format, segments.error_extent, segments, message.device)
    for tensor in flat:
        if tensor is None:
            continue
        if tensor.dtype not in DTYPES or tensor.dim() != 1 or tensor.numel() < segments.extent:
            raise ValueError(
                f"Expected a flat fp32, bf16 or fp16 tensor of at least {segments.extent} values, "
                f"got {tensor.dtype} {tuple(tensor.shape)}."
            )
        if not tensor.is_contiguous() or tensor.device != message.device:
            raise ValueError(f"Values must be contiguous and on {message.device}.")
