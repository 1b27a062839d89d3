"""Finding out which master weights have changed, and how, so that the node's copy is never stale."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import groupby

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.codec import select_backend
from loco_hf.comm import world
from loco_hf.comm.exact import has_mask, is_small
from loco_hf.comm.link import Link
from loco_hf.comm.transfers import Transfer

# What has happened to a parameter since its copy was last updated. Where ranks differ, the highest counts.
UNCHANGED = 0
MOVED = 1  # The optimizer moved it.
EDITED = 2  # Something else changed it, such as a load or the user's code.
ALL = slice(None)
# Warn after this many steps in a row with edits, which is too many to be a checkpoint's load.
EDIT_STREAK = 8
# Edits of a smaller fraction of the weights, such as a clamped temperature, cost too little to count.
MIN_EDITED = 0.05


class ChangeTracker:
    """Tells a change by the optimizer, which is sent as a delta, from any other, which is sent in full.

    It compares hashes of the master weights, because an edit through `.data` leaves no other trace. `masters`
    returns this rank's shard of each of `names`, and `sizes` has the full size of those that are trained.

    Small parameters and those with a mask are always sent in full: see `exact.py`.
    """

    def __init__(
        self,
        link: Link,
        names: Sequence[str],
        masters: Callable[[], list[Tensor]],
        device: torch.device,
        backend: str,
        sizes: Mapping[str, int],
    ):
        # Offloaded masters are on a device where a backend asked for by name may not run.
        self._backend = backend if backend == "reference" else "auto"
        self._link, self._names, self._masters, self._device = link, names, masters, device
        self._hashes = torch.zeros(len(names), dtype=torch.int64, device=device)
        # What this rank has seen since the ranks last agreed. It stays on the device until `agree`.
        self._seen = torch.zeros_like(self._hashes, dtype=torch.uint8)
        self._due = dict.fromkeys(names, EDITED)
        self._rounded: set[str] = set()
        self._sizes, self._small = sizes, {name for name in names if name in sizes and is_small(sizes[name])}
        self._has_mask = torch.zeros_like(self._seen)
        self._masks_to_agree: set[str] = set()
        self.always_in_full = set(self._small)
        self._edit_streak = 0
        # What was found edited since the last step; None if there has been no check.
        self._edited: set[str] | None = None

    def before_step(self) -> None:
        """Mark whatever has changed since the last hash as edited."""
        self._record(EDITED)

    def after_step(self) -> None:
        """Mark whatever has changed since `before_step` as moved by the optimizer."""
        self._record(MOVED)
        if self._edited is not None:
            self._warn_of_edits(self._edited)
        self._edited = None

    def make_exact(self) -> None:
        """Have every parameter whose copy is rounded sent in full, as it will be after a resume."""
        rounded = torch.tensor([name in self._rounded for name in self._names], device=self._device)
        self._seen.masked_fill_(rounded | (self._seen != UNCHANGED), EDITED)

    def agree(self) -> dict[str, int]:
        """Check all parameters for edits, and return each one's change on any rank.

        All ranks must call it. It waits for the device.
        """
        return self.finish_agreeing(ALL, self.start_agreeing(ALL))[0]

    def start_agreeing(self, part: slice, flag: bool = False) -> Transfer:
        """Check the parameters in `part` for edits, and start combining that and a `flag` with the other ranks'."""
        with record_function("loco::dirty_check"):
            self._record(EDITED, part)
            message = [self._seen[part]]
            if not self._masks_to_agree.isdisjoint(self._names[part]):
                message.append(self._has_mask[part])
            return self._link.start_max(torch.cat([*message, self._seen.new_full((1,), flag)]))

    def finish_agreeing(self, part: slice, transfer: Transfer) -> tuple[dict[str, int], bool]:
        """Wait for the device, and return each parameter's change, and whether any rank's flag was true."""
        with record_function("loco::dirty_check"):
            *answers, flag = transfer.wait().amax(dim=0).tolist()
        names = self._names[part]
        changes, masks = answers[: len(names)], answers[len(names) :]
        self._seen[part].zero_()
        if masks:
            self._masks_to_agree.difference_update(names)
            self.always_in_full.difference_update(set(names) - self._small)
            self.always_in_full.update(name for name, mask in zip(names, masks, strict=True) if mask)
        edited = {name for name, change in zip(names, changes, strict=True) if change == EDITED}
        self._edited = edited | (self._edited or set())
        for name, change in zip(names, changes, strict=True):
            if change != UNCHANGED:
                in_full = name in self.always_in_full
                self._due[name] = max(EDITED if in_full else change, self._due.get(name, UNCHANGED))
                (self._rounded.add if self._due[name] == MOVED else self._rounded.discard)(name)
        # A mask comes with an edit, which is sent in full anyway. So the ranks can wait for the next check to agree.
        self._masks_to_agree |= edited
        for index, master in self._masters_of(edited):
            self._has_mask[index].copy_(has_mask(master))
        return dict(zip(names, changes, strict=True)), bool(flag)

    def take(self, names: Iterable[str]) -> tuple[set[str], set[str]]:
        """Return which of `names` to send in full, and which as a delta. They then count as sent."""
        due = {name: self._due.pop(name, UNCHANGED) for name in names}
        return {name for name in due if due[name] == EDITED}, {name for name in due if due[name] == MOVED}

    def take_deltas(self, names: Iterable[str]) -> set[str]:
        """Return those of `names` that are due as a delta. They then count as sent."""
        return self.take([name for name in names if self._due.get(name) == MOVED])[1]

    def _masters_of(self, names: set[str]) -> Iterator[tuple[int, Tensor]]:
        if names:
            yield from ((i, master) for i, master in enumerate(self._masters()) if self._names[i] in names)

    def _warn_of_edits(self, edited: set[str]) -> None:
        sizes = {name: self._sizes[name] for name in self._names if name in self._sizes}
        total = sum(sizes.values())
        for index, master in self._masters_of(edited - sizes.keys()):
            sizes[self._names[index]] = master.numel() * self._link.topology.size
        is_costly = bool(edited) and sum(sizes[name] for name in edited) >= MIN_EDITED * total
        self._edit_streak = self._edit_streak + 1 if is_costly else 0
        if self._edit_streak == EDIT_STREAK:
            largest = max(sorted(edited), key=sizes.__getitem__)
            world.warn(
                "LoCo with weight_bits=4 keeps sending weights in full: every step, they are saved, or changed by "
                f"something other than the optimizers given to install(). The largest is {largest}. The result is "
                "right, but more is sent. If another optimizer changes them, give install() a list of all."
            )

    def _record(self, change: int, part: slice = ALL) -> None:
        hashes, known, seen = self._hash(part), self._hashes[part], self._seen[part]
        torch.maximum(seen, (hashes != known).to(torch.uint8) * change, out=seen)
        known.copy_(hashes)

    def _hash(self, part: slice) -> Tensor:
        masters = self._masters()[part]
        # With offloading, some masters or all are not where the exchange runs.
        hashes = [
            select_backend(self._backend, device).fingerprint(list(neighbours)).to(self._device)
            for device, neighbours in groupby(masters, key=lambda master: master.device)
        ]
        return hashes[0] if len(hashes) == 1 else torch.cat(hashes)
