"""The place in the training data, kept in a form that holds for any number of nodes.

A prepared loader deals the rows of one shuffled order out to the ranks in turn. So whatever their number, the rows
that have been trained on are the first so many of that order.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils.data import IterableDataset

from loco_hf.comm import world
from loco_hf.errors import LoCoError


@dataclass
class Place:
    """An epoch, and how far into it all ranks together have come."""

    epoch: int = 0
    rows: int = 0
    shuffle: bytes | None = None
    """The state of the loader's generator at the start of the epoch, if it has one."""

    def state_dict(self) -> dict[str, Any]:
        """Return the place as plain values."""
        return {"epoch": self.epoch, "rows": self.rows, "shuffle": self.shuffle and self.shuffle.hex()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go to the place that `state_dict` returned."""
        self.epoch, self.rows = state["epoch"], state["rows"]
        self.shuffle = state["shuffle"] and bytes.fromhex(state["shuffle"])

    def begin_epoch(self, loader: Any) -> None:
        """Note how `loader` is about to shuffle, or have it shuffle as it did before. All ranks must call it."""
        generator = getattr(loader, "synchronized_generator", None)
        if generator is None:
            return
        if self.shuffle is None:
            # The loader gives all ranks the first one's state.
            own = generator.get_state().numpy().tobytes().hex()
            self.shuffle = bytes.fromhex(world.all_gather_object(own if world.rank() == 0 else "")[0])
        else:
            generator.set_state(torch.frombuffer(bytearray(self.shuffle), dtype=torch.uint8))

    def next_epoch(self) -> None:
        """Go to the start of the next epoch."""
        self.epoch, self.rows, self.shuffle = self.epoch + 1, 0, None


def rows_per_batch(loader: Any) -> int:
    """Return how many rows all ranks together take from `loader` at a time. A batch of unknown size counts as one."""
    sampler = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader, "sampler", None) if sampler is None else sampler
    is_split = getattr(sampler, "split_batches", False) or getattr(loader, "split_batches", False)
    return (getattr(sampler, "batch_size", None) or 1) * (1 if is_split else world.size())


def warn_if_dealt_by_shard(loader: Any) -> None:
    """Warn of a stream from which each rank reads files of its own, so that its order depends on their number."""
    dataset = getattr(loader, "dataset", None)
    deals_rows = {type(loader).__name__, type(dataset).__name__} & {
        "DataLoaderDispatcher",
        "IterableDatasetShard",
    }
    if isinstance(dataset, IterableDataset) and not deals_rows:
        world.warn(
            "LoCo: each rank reads its own shards of this stream, so when the number of nodes changes, the rest of "
            "the epoch repeats some rows and misses others. A data set with a length keeps its place exactly."
        )


def endless_batches(loader: Any, place: Place) -> Iterator[Any]:
    """Yield the loader's batches from `place` on, epoch after epoch, and move `place` along."""
    from accelerate import skip_first_batches

    size = rows_per_batch(loader)
    while True:
        skipped = place.rows // size
        place.rows = skipped * size
        _set_epoch(loader, place.epoch)
        place.begin_epoch(loader)
        rest = skip_first_batches(loader, skipped) if skipped else loader
        _set_epoch(rest, place.epoch)
        for batch in rest:
            place.rows += size
            yield batch
        if not place.rows:
            raise LoCoError("The loader has no batch. Give it more rows, or a smaller batch size.")
        place.next_epoch()


def _set_epoch(loader: Any, epoch: int) -> None:
    for owner in (loader, getattr(loader, "sampler", None)):
        if set_epoch := getattr(owner, "set_epoch", None):
            set_epoch(epoch)
            return
