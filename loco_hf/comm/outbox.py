"""Sending messages between nodes on NCCL, and on any other backend that runs a group's calls one after another.

Each call there waits out the link's latency before the next can begin. So messages can be held back, and then leave
together as a wave: one call, with one buffer for each peer. All ranks must hold and send at the same points.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.comm import streams
from loco_hf.comm.transfers import ALIGNMENT, SCATTER, aligned, send_and_receive, wait_all

# The messages of one pass over the model leave in about this many waves. Fewer would overlap less with compute.
WAVES = 4
# A wave of this many values takes long enough that one latency does not count.
MAX_WAVE_VALUES = 1 << 27


def wave_values(model_values: int) -> int:
    """Return how many of a model's values are worth a wave of their own."""
    return min(MAX_WAVE_VALUES, model_values // WAVES)


class Outbox:
    """Sends this rank's messages to the other ranks of `group`, in which it has the index `own`."""

    def __init__(self, group: dist.ProcessGroup | None, own: int, device: torch.device) -> None:
        self._group, self._own, self._device = group, own, device
        self._unsent: _Wave | None = None
        self._is_holding, self._posted = False, 0

    def post(self, sends: Sequence[Tensor], receives: Sequence[Tensor]) -> "Message":
        """Send each rank its tensor of `sends`, and fill `receives` from them. Held messages leave with it."""
        wave = self._unsent = self._unsent or _Wave(self._device)
        message = wave.add(self, sends, receives)
        self._posted += 1
        if not self._is_holding:
            self.send()
        return message

    @contextmanager
    def holding(self) -> Iterator[None]:
        """Hold back what is posted inside the block, until `send` is called or a message is waited for."""
        before, self._is_holding = self._is_holding, True
        try:
            yield
        finally:
            self._is_holding = before

    @contextmanager
    def together(self) -> Iterator[None]:
        """Send what is posted inside the block as one wave, unless an outer block holds it back further."""
        before = self._posted
        with self.holding():
            yield
        # A block that posts nothing must not send off what others hold back.
        if self._posted > before and not self._is_holding:
            self.send()

    def send(self) -> None:
        """Send the messages that are held."""
        if self._unsent is not None:
            wave, self._unsent = self._unsent, None
            wave.send(self._group, self._own)


class Message:
    """The work handle for one message of a wave."""

    def __init__(self, outbox: Outbox, wave: "_Wave", sends: Sequence[Tensor], receives: Sequence[Tensor]):
        self._outbox, self._wave = outbox, wave
        self.sends, self.receives = list(sends), list(receives)
        self.copies: list[tuple[Tensor, Tensor]] = []
        """Each of `receives` that arrives in a buffer of the wave's, and its part of that buffer."""

    def wait(self) -> None:
        """Wait until `receives` are filled. On a GPU only the current stream waits."""
        if not self._wave.is_sent:
            self._outbox.send()
        self._wave.wait()
        for target, arrived in self.copies:
            streams.record_on_current(arrived)
            streams.record_on_current(target)
            target.copy_(arrived)
        self.copies = []


class _Wave:
    def __init__(self, device: torch.device) -> None:
        self.is_sent = False
        self._messages: list[Message] = []
        self._works: list[dist.Work] = []
        self._in_use: list[Tensor] = []
        self._stream_order = streams.StreamOrder(device)

    def add(self, outbox: Outbox, sends: Sequence[Tensor], receives: Sequence[Tensor]) -> Message:
        self._stream_order.enter()
        self._messages.append(Message(outbox, self, sends, receives))
        return self._messages[-1]

    def send(self, group: dist.ProcessGroup | None, own: int) -> None:
        self._stream_order.enter()
        messages, self._messages, self.is_sent = self._messages, [], True
        nothing = messages[0].sends[own].new_empty(0)
        sends, receives = [], []
        # A gather sends every peer the same tensors, which are joined once.
        joined: dict[tuple[int, ...], Tensor] = {}
        for peer in range(len(messages[0].sends)):
            parts = [message.sends[peer] for message in messages]
            key = tuple(map(id, parts))
            if peer != own and key not in joined:
                joined[key] = _join(parts)
            sends.append(nothing if peer == own else joined[key])
            receives.append(nothing if peer == own else _buffer_for(messages, peer))
        for message in messages:
            message.sends, message.receives = [], []
        self._in_use = sends + receives
        self._works = send_and_receive(group, own, sends, receives, SCATTER)

    def wait(self) -> None:
        self._stream_order.enter()
        wait_all(self._works)
        # torch lets go of a tensor at `wait`, and the stream that allocated it may be ahead of the link.
        while self._in_use:
            streams.record_on_current(self._in_use.pop())


def _join(parts: list[Tensor]) -> Tensor:
    """Return the bytes of `parts` end to end, in an aligned buffer."""
    as_bytes = [_bytes_of(part) for part in parts]
    if _can_travel_in_place(as_bytes):
        return as_bytes[0]
    for part in as_bytes:
        streams.record_on_current(part)
    size = sum(map(len, as_bytes))
    return torch.cat([*as_bytes, as_bytes[0].new_zeros(aligned(size) - size)])


def _buffer_for(messages: list[Message], peer: int) -> Tensor:
    """Return the buffer that takes what `peer` has joined, and tell each message where its part lies."""
    targets = [_bytes_of(message.receives[peer]) for message in messages]
    if _can_travel_in_place(targets):
        return targets[0]
    sizes = [len(target) for target in targets]
    buffer = targets[0].new_empty(aligned(sum(sizes)))
    for message, target, part in zip(messages, targets, buffer[: sum(sizes)].split(sizes), strict=True):
        if len(target):
            message.copies.append((target, part))
    return buffer


def _can_travel_in_place(parts: list[Tensor]) -> bool:
    return len(parts) == 1 and parts[0].storage_offset() % ALIGNMENT == len(parts[0]) % ALIGNMENT == 0


def _bytes_of(tensor: Tensor) -> Tensor:
    return tensor.view(-1).view(torch.uint8) if tensor.numel() else tensor.new_empty(0, dtype=torch.uint8)
