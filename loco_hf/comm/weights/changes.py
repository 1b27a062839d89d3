"""Knowing which weights changed, and how, so that the node's copy is never stale."""

from collections.abc import Callable, Iterable, Sequence
from itertools import groupby

import torch
from torch import Tensor

from loco_hf.codec import select_backend
from loco_hf.comm import world
from loco_hf.comm.link import Link

# SENT is moved by the optimizer, and unchanged since `mark_sent`. Where ranks differ, the later one counts.
FRESH, SENT, MOVED, EDITED = range(4)
ALL = slice(None)
# Steps in a row with outside edits after which they are a habit and not a load.
EDIT_STREAK = 8


class ChangeTracker:
    """Tells a change by the optimizer, which goes as a difference, from any other, which goes in full.

    It compares hashes of the master shards, because an edit through `.data` leaves no other trace.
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
        # Whether an edit was found since the last step; None if nobody has looked.
        self._edited: bool | None = None

    def before_step(self) -> None:
        self._note(EDITED)

    def after_step(self) -> None:
        self._note(MOVED)
        if self._edited is None:
            return
        self._edit_streak = self._edit_streak + 1 if self._edited else 0
        self._edited = None
        if self._edit_streak == EDIT_STREAK:
            world.warn(
                "LoCo with weight_bits=4 keeps sending weights in full: every step, they are saved or changed by "
                "something other than the optimizer given to install(). Use weight_bits=8 if that is meant."
            )

    def mark_sent(self) -> None:
        self._seen.masked_fill_(self._seen == MOVED, SENT)

    def make_exact(self) -> None:
        """Have every copy that is only near its master sent in full, as it will be after a resume."""
        rounded = torch.tensor([name in self._rounded for name in self._names], device=self._device)
        self._seen.masked_fill_(rounded | (self._seen != FRESH), EDITED)

    def agree(self, part: slice = ALL, flag: bool | None = None) -> tuple[dict[str, int], bool]:
        """Look for edits in `part`, and learn what all ranks have seen, and whether any has raised its `flag`.

        All must call it, with a flag or all without. It waits for the device.
        """
        self._note(EDITED, part)
        names, seen = self._names[part], self._seen[part]
        told = seen if flag is None else torch.cat([seen, seen.new_full((1,), flag)])
        changes = self._link.all_reduce_max(told).tolist()
        raised = flag is not None and bool(changes.pop())
        seen.zero_()
        self._edited = bool(self._edited) or EDITED in changes
        for name, change in zip(names, changes, strict=True):
            if change != FRESH:
                self._due[name] = max(change, MOVED, self._due.get(name, FRESH))
                (self._rounded.add if self._due[name] == MOVED else self._rounded.discard)(name)
        return dict(zip(names, changes, strict=True)), raised

    def take(self, names: Iterable[str]) -> tuple[set[str], set[str]]:
        """Of `names`, those to send in full and those to send as a difference. They then count as sent."""
        due = {name: self._due.pop(name, FRESH) for name in names}
        return {name for name in due if due[name] == EDITED}, {name for name in due if due[name] == MOVED}

    def _note(self, change: int, part: slice = ALL) -> None:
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
