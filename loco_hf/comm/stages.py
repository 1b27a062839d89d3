"""What the exchanges of gradients and of weights share: slices in turn, and gathering records to all ranks."""

from collections.abc import Callable, Sequence

from torch import Tensor

from loco_hf.codec import Segments
from loco_hf.comm.link import Link
from loco_hf.comm.plans import Chunk

Finish = Callable[[], None]
"""What is left of an exchange once its last bytes are on their way. It waits for them."""
Relay = Callable[[], Finish]
"""What is left once its first bytes are. An all-reduce waits for those, and sends their mean on."""


def in_turn(slices: Sequence[Chunk], start: Callable[[Chunk], Finish]) -> Finish:
    """Each slice is finished, and its temporaries freed, before the next starts."""
    for part in slices[:-1]:
        start(part)()
    return start(slices[-1])


def gather_records(
    link: Link,
    part: Chunk,
    empty: Callable[[int, int], Tensor],
    encode: Callable[[Tensor], None],
    decode: Callable[[Tensor, Segments], None],
) -> Finish:
    """This rank's records cross to each other node once, and then spread inside it."""
    columns = empty(len(link.node_ranks), max(segments.blocks for segments in part.columns))
    own = columns[link.local_index, : sum(part.blocks)]
    encode(link.own_part(own, part.blocks))
    arrival = link.start_gather(own, part.blocks, part.own_values)

    def finish() -> None:
        arrival.wait()
        link.all_gather_in_node(columns)
        for segments, records in zip(part.columns, columns, strict=True):
            decode(records[None], segments)

    return finish
