"""What the exchanges of gradients and of weights share: slices in turn, and gathering records to all ranks."""

from collections.abc import Callable, Sequence

from torch import Tensor

from loco_hf.codec import Spans
from loco_hf.comm.link import Link
from loco_hf.comm.routes import Slice

Finish = Callable[[], None]
"""What is left of an exchange once its last bytes are on their way. It waits for them."""
Relay = Callable[[], Finish]
"""What is left once its first bytes are. An all-reduce waits for those, and sends their mean on."""


def in_turn(slices: Sequence[Slice], start: Callable[[Slice], Finish]) -> Finish:
    """Each slice is finished, and its temporaries freed, before the next starts."""
    for part in slices[:-1]:
        start(part)()
    return start(slices[-1])


def gather_records(
    link: Link,
    part: Slice,
    empty: Callable[[int, int], Tensor],
    encode: Callable[[Tensor], None],
    decode: Callable[[Tensor, Spans], None],
) -> Finish:
    """This rank's records cross to each other node once, and then spread inside it."""
    columns = empty(len(link.node), max(spans.blocks for spans in part.columns))
    own = columns[link.place, : sum(part.blocks)]
    encode(link.own_part(own, part.blocks))
    arrival = link.post_gather(own, part.blocks, part.own_values)

    def finish() -> None:
        arrival.wait()
        link.spread(columns)
        for spans, records in zip(part.columns, columns, strict=True):
            decode(records[None], spans)

    return finish
