"""A layout worked out for one topology: what this rank sends to whom, as runs of values and spans of blocks."""

from collections.abc import Iterable
from functools import cached_property
from itertools import accumulate

from loco_hf.codec import Span, Spans
from loco_hf.comm.error_store import ErrorStore
from loco_hf.comm.layout import Layout, Piece, Run, merged
from loco_hf.comm.topology import Topology

# Prefix of the error that an all-reduce keeps for the mean, which it compresses again.
MEAN = "mean/"


class Routes:
    """Made once for each layout, so that a step does no work for each parameter.

    The step inside the node leaves this rank with the *column*: the pieces that its peers own, end to end.
    With one rank a node there is no such step, and the column is the wrapper's buffer itself.
    """

    def __init__(
        self, layout: Layout, topology: Topology, block_size: int, errors: ErrorStore | None
    ) -> None:
        self._topology, self._block_size, self._errors = topology, block_size, errors
        self._pieces = {owner: layout.owned_by(owner) for owner in range(topology.size)}
        own = self._pieces[topology.rank]
        self.own_values = _values(own)

        by_start = {
            member: sorted(layout.owned_by(*column), key=lambda piece: piece.start)
            for member, column in topology.columns.items()
        }
        self.column_runs = {member: _runs(pieces) for member, pieces in by_start.items()}
        column = by_start[topology.rank]
        offsets = _offsets(column) if len(topology.node) > 1 else [piece.start for piece in column]
        in_column = dict(zip(column, offsets, strict=True))

        outgoing = layout.owned_by(*topology.peers)
        self.values_sent = _values(outgoing) - self.own_values
        self.peer_runs = {
            peer: merged((in_column[piece], piece.size) for piece in self._pieces[peer])
            for peer in topology.peers
        }
        self.peer_blocks = [self._blocks(peer) for peer in topology.peers]
        self.outgoing = self._with_errors(outgoing, [in_column[piece] for piece in outgoing], prefix="")
        self.shard_runs = merged((piece.target, piece.size) for piece in own)
        self.shard = Spans((Span(piece.target, piece.size) for piece in own), block_size)

    @cached_property
    def mean(self) -> Spans:
        """This rank's pieces end to end, for the second half of an all-reduce."""
        own = self._pieces[self._topology.rank]
        return self._with_errors(own, _offsets(own), prefix=MEAN)

    @cached_property
    def gathered(self) -> Spans:
        return Spans((Span(piece.start, piece.size) for piece in self._by_column()), self._block_size)

    @cached_property
    def gathered_runs(self) -> list[Run]:
        return _runs(self._by_column())

    @cached_property
    def gathered_blocks(self) -> list[int]:
        return [self._blocks(owner) for owner in self._topology.by_column]

    @cached_property
    def gathered_values(self) -> list[int]:
        return [_values(self._pieces[owner]) for owner in self._topology.by_column]

    def _by_column(self) -> list[Piece]:
        return [piece for owner in self._topology.by_column for piece in self._pieces[owner]]

    def _blocks(self, owner: int) -> int:
        return sum(-(-piece.size // self._block_size) for piece in self._pieces[owner])

    def _with_errors(self, pieces: list[Piece], starts: list[int], prefix: str) -> Spans:
        sizes: dict[str, dict[int, int]] = {}
        for piece in pieces:
            sizes.setdefault(piece.name, {})[piece.owner] = piece.size
        errors = self._errors
        firsts = {name: errors.place(prefix + name, each) for name, each in sizes.items()} if errors else None
        return Spans(
            (
                Span(start, piece.size, firsts[piece.name][piece.owner] if firsts else 0)
                for piece, start in zip(pieces, starts, strict=True)
            ),
            self._block_size,
        )


def _values(pieces: Iterable[Piece]) -> int:
    return sum(piece.size for piece in pieces)


def _offsets(pieces: list[Piece]) -> list[int]:
    return [0, *accumulate(piece.size for piece in pieces)][:-1]


def _runs(pieces: Iterable[Piece]) -> list[Run]:
    return merged((piece.start, piece.size) for piece in pieces)
