"""Finding out which master weights have changed, and how, so that the node's copy is never stale."""

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby

import torch
from torch import Tensor
from torch.profiler import record_function

from loco_hf.codec import select_backend
from loco_hf.comm import world
from loco_hf.comm.link import Link

# What has happened to a parameter since its copy was last updated. Where ranks differ, the highest counts.
UNCHANGED = 0
PREFETCHED = 1  # The optimizer moved it, and it has not changed since its delta was prefetched.
MOVED = 2  # The optimizer moved it.
EDITED = 3  # Something else changed it, such as a load or the user's code.
ALL = slice(None)
# Warn after this many steps in a row with edits, which is too many to be a checkpoint's load.
EDIT_STREAK = 8


class ChangeTracker:
    """Tells a change by the optimizer, which is sent as a delta, from any other, which is sent in full.

    It compares hashes of the master weights, because an edit through `.data` leaves no other trace. `masters`
    returns this rank's shard of each of `names`.
    """

    def __init__(
        self,
        link: Link,
        names: Sequence[str],
        masters: Callable[[], list[Tensor]],
        device: torch.device,
        backend: str,
    ):
        # Offloaded masters are on a device where a backend asked for by name may not run.
        self._backend = backend if backend == "reference" else "auto"
        self._link, self._names, self._masters, self._device = link, names, masters, device
        self._hashes = torch.zeros(len(names), dtype=torch.int64, device=device)
        # What this rank has seen since the ranks last agreed. It stays on the device until `agree`.
        self._seen = torch.zeros_like(self._hashes, dtype=torch.uint8)
        self._due = dict.fromkeys(names, EDITED)
        self._rounded: set[str] = set()
        self._edit_streak = 0
        # Whether an edit was found since the last step; None if there has been no check.
        self._edited: bool | None = None

    def before_step(self) -> None:
        """Mark whatever has changed since the last hash as edited."""
        self._record(EDITED)

    def after_step(self) -> None:
        """Mark whatever has changed since `before_step` as moved by the optimizer."""
        self._record(MOVED)
        if self._edited is None:
            return
        self._edit_streak = self._edit_streak + 1 if self._edited else 0
        self._edited = None
        if self._edit_streak == EDIT_STREAK:
            world.warn(
                "LoCo with weight_bits=4 keeps sending weights in full: every step, they are saved or changed by "
                "something other than the optimizer given to install(). Use weight_bits=8 if that is meant."
            )

    def mark_prefetched(self) -> None:
        """Record that the deltas of all moved parameters have been sent."""
        self._seen.masked_fill_(self._seen == MOVED, PREFETCHED)

    def make_exact(self) -> None:
        """Have every parameter whose copy is rounded sent in full, as it will be after a resume."""
        rounded = torch.tensor([name in self._rounded for name in self._names], device=self._device)
        self._seen.masked_fill_(rounded | (self._seen != UNCHANGED), EDITED)

    def agree(self, part: slice = ALL, flag: bool | None = None) -> tuple[dict[str, int], bool]:
        """Check the parameters in `part` for edits, and combine what all ranks have seen.

        Return each parameter's change, and whether any rank's `flag` was true. All ranks must call it, either all
        with a flag or all without. It waits for the device.
        """
        with record_function("loco::dirty_check"):
            self._record(EDITED, part)
            names, seen = self._names[part], self._seen[part]
            message = seen if flag is None else torch.cat([seen, seen.new_full((1,), flag)])
            changes = self._link.all_reduce_max(message).tolist()
        raised = flag is not None and bool(changes.pop())
        seen.zero_()
        self._edited = bool(self._edited) or EDITED in changes
        for name, change in zip(names, changes, strict=True):
            if change != UNCHANGED:
                self._due[name] = max(change, MOVED, self._due.get(name, UNCHANGED))
                (self._rounded.add if self._due[name] == MOVED else self._rounded.discard)(name)
        return dict(zip(names, changes, strict=True)), raised

    def take(self, names: Iterable[str]) -> tuple[set[str], set[str]]:
        """Return which of `names` to send in full, and which as a delta. They then count as sent."""
        due = {name: self._due.pop(name, UNCHANGED) for name in names}
        return {name for name in due if due[name] == EDITED}, {name for name in due if due[name] == MOVED}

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
