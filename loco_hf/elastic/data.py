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
    generators: list[str] | None = None
    """The states, in hex, that the generators from which a loader may shuffle had at the start of the epoch."""

    def state_dict(self) -> dict[str, Any]:
        """Return the place as plain values."""
        return dict(vars(self))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go to the place that `state_dict` returned."""
        self.epoch, self.rows, self.generators = state["epoch"], state["rows"], state["generators"]

    def begin_epoch(self, loader: Any) -> None:
        """Note how `loader` is about to shuffle, or have it shuffle as it did before. All ranks must call it."""
        own = getattr(loader, "synchronized_generator", None)
        # Some samplers, such as that of `group_by_length`, draw from torch's global generator.
        generators = [torch.default_generator, *([] if own is None else [own])]
        if self.generators is not None:
            for generator, state in zip(generators, self.generators, strict=False):
                generator.set_state(torch.frombuffer(bytearray.fromhex(state), dtype=torch.uint8))
            return
        self.generators = [each.get_state().numpy().tobytes().hex() for each in generators]
        if own is not None:
            # The loader gives all ranks the first one's state.
            self.generators[1] = world.all_gather_object(self.generators[1] if world.rank() == 0 else "")[0]

    def next_epoch(self) -> None:
        """Go to the start of the next epoch."""
        self.epoch, self.rows, self.generators = self.epoch + 1, 0, None


def rows_per_batch(loader: Any) -> int:
    """Return how many rows all ranks together take from `loader` at a time. A batch of unknown size counts as one."""
    sampler = getattr(loader, "batch_sampler", None)
    sampler = getattr(loader, "sampler", None) if sampler is None else sampler
    is_split = getattr(sampler, "split_batches", False) or getattr(loader, "split_batches", False)
    return (getattr(sampler, "batch_size", None) or 1) * (1 if is_split else world.size())


def check_loader(loader: Any) -> None:
    """Refuse a loader that an elastic run cannot use, and warn of one that may lose its place.

    All ranks must call it.
    """
    if type(loader).__name__ == "DataLoaderDispatcher":
        raise LoCoError(
            "elastic=True needs dispatch_batches=False, in the Trainer's `accelerator_config` or Accelerate's "
            "DataLoaderConfiguration. Otherwise each restart sends all earlier batches over the link again, as pickles."
        )
    if len(set(sizes := world.all_gather_object(rows_per_batch(loader)))) > 1:
        raise LoCoError(
            f"The ranks have different batch sizes ({', '.join(str(each // world.size()) for each in sizes)}), so "
            "they would read the same rows. Give all the same one."
        )
    dataset = getattr(loader, "dataset", None)
    if isinstance(dataset, IterableDataset) and type(dataset).__name__ != "IterableDatasetShard":
        world.warn(
            "LoCo: each rank reads its own shards of this stream, so when the number of nodes changes, the rest of "
            "the epoch repeats some rows and misses others. A data set with a length keeps its place exactly."
        )


def skip_batches(loader: Any, count: int, epoch: int) -> Any:
    """Return a loader for the rest of `epoch`, after its first `count` batches."""
    from accelerate import skip_first_batches

    _set_epoch(loader, epoch)
    rest = skip_first_batches(loader, count) if count else loader
    # In older releases of Accelerate, the new loader would shuffle as in the first epoch.
    _set_epoch(rest, epoch)
    return rest


def endless_batches(loader: Any, place: Place) -> Iterator[Any]:
    """Yield the loader's batches from `place` on, epoch after epoch, and move `place` along."""
    size = rows_per_batch(loader)
    while True:
        place.rows -= place.rows % size
        place.begin_epoch(loader)
        rest = skip_batches(loader, place.rows // size, place.epoch)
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
