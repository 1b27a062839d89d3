"""One rank's side of the exchange, without the exchange."""

import torch

from loco_hf import LoCoConfig
from loco_hf.codec import Feedback, Format, Segment, Segments, Tally, reference
from loco_hf.codec.bands import Bands

CPU = torch.device("cpu")


class Sender:
    def __init__(self, backend, *sizes, row_length=0, **settings):
        self.backend, self.config = backend, LoCoConfig(**settings)
        config = self.config
        self.wire, stored = Format.of_gradients(config), Format.of_error(config)
        starts = [(sum(sizes[:i]), sum(map(self.wire.blocks, sizes[:i]))) for i in range(len(sizes))]
        segments = (
            Segment(start, size, block, row_length)
            for size, (start, block) in zip(sizes, starts, strict=True)
        )
        self.segments = Segments(segments, config.block_size)
        self.feedback = Feedback(
            stored.empty(self.segments.blocks, device=CPU).zero_(), stored, config.effective_beta
        )
        self.message = self.wire.empty(self.segments.blocks, device=CPU)
        self.tally = torch.zeros(len(Tally), dtype=torch.float64)

    def send(self, gradient):
        """Return what the receiver decodes."""
        options = {"feedback": self.feedback if self.feedback.beta else None, "clip": self.config.clip_value}
        self.backend.encode(gradient, self.segments, self.wire, self.message, tally=self.tally, **options)
        received = torch.empty(len(gradient))
        self.backend.decode(self.message[None], self.segments, self.wire, received)
        return received

    @property
    def error(self):
        records, form = self.feedback.records, self.feedback.format
        parts = (
            reference.decompress(
                records[first:][: form.blocks(size)], form, Bands(size, length, form.block_size)
            )
            for _, size, _, first, length, _ in self.segments.rows
        )
        return torch.cat(list(parts)).flatten()
