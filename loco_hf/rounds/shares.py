"""The part of the weights that a rank looks after in a round: its column's pieces of each parameter."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from loco_hf.comm.layout import merged, put
from loco_hf.comm.reducer import Reducer, Reduction
from loco_hf.comm.stages import Finish, Relay

# Parameters travel together up to this many values, which a round holds once more in fp32.
BUCKET_VALUES = 1 << 27


class Bucket:
    """Parameters end to end, split over the ranks of a node that hold copies of them."""

    def __init__(self, reducer: Reducer, sizes: Sequence[tuple[str, int]]) -> None:
        self._link = link = reducer.link
        self.sizes = [size for _, size in sizes]
        starts = list(accumulate(self.sizes, initial=0))
        self.layout = reducer.all_reduce_layout(
            (name, start, size) for (name, size), start in zip(sizes, starts[:-1], strict=True)
        )
        # A column's owners are dealt neighbouring pieces, so it has one run of each parameter.
        columns = [
            (pieces.starts.min(axis=0), pieces.sizes.sum(axis=0))
            for pieces in map(self.layout.of, link.inter_node_groups)
        ]
        self._runs = [merged(*column) for column in columns]
        self._counts = [int(counts.sum()) for _, counts in columns]
        firsts, counts = (each.tolist() for each in columns[link.local_index])
        self.own = [
            slice(first - start, first - start + count)
            for first, count, start in zip(firsts, counts, starts[:-1], strict=True)
        ]
        """This rank's run in each parameter."""
        self.own_values = self._counts[link.local_index]

    def take_own(self, whole: Tensor, own: Tensor) -> None:
        if runs := self._runs[self._link.local_index]:
            torch.cat([whole[start : start + size] for start, size in runs], out=own)

    def spread(self, own: Tensor, out: Tensor) -> None:
        """Fill `out` from each of the node's ranks' `own`."""
        if len(self._runs) == 1:
            out.copy_(own)
            return
        parts = out.new_empty(len(self._runs), max(self._counts))
        parts[self._link.local_index, : len(own)] = own
        self._link.all_gather_in_node(parts)
        for runs, part, count in zip(self._runs, parts, self._counts, strict=True):
            put(out, runs, part[:count])


class Shares:
    """A share is flat and in fp32. Weights are given as a list, in the order of `names`."""

    def __init__(self, reducer: Reducer, shapes: Mapping[str, torch.Size]) -> None:
        self._reducer, self._device = reducer, reducer.compressor.device
        self.names, self.shapes = list(shapes), list(shapes.values())
        sizes = {name: shape.numel() for name, shape in shapes.items()}
        self._buckets = [Bucket(reducer, each) for each in _in_buckets(sizes)]
        self._own = [run for bucket in self._buckets for run in bucket.own]
        self.sizes = [run.stop - run.start for run in self._own]
        self.firsts = [run.start for run in self._own]
        """Where this rank's run of each parameter begins."""

    def zeros(self) -> Tensor:
        # A round may fall in an evaluation, and a tensor made in inference mode cannot change afterwards.
        with torch.inference_mode(False):
            return torch.zeros(sum(self.sizes), dtype=torch.float32, device=self._device)

    def by_parameter(self, share: Tensor) -> Sequence[Tensor]:
        return share.split(self.sizes)

    def squares(self, share: Tensor) -> Tensor:
        """For each parameter, the sum of its part's squares."""
        return (
            torch.stack([torch.linalg.vector_norm(part) for part in self.by_parameter(share)])
            .square()
            .double()
        )

    def read(self, weights: Sequence[Tensor]) -> Tensor:
        share = self.zeros()
        for part, weight, run in zip(self.by_parameter(share), weights, self._own, strict=True):
            part.copy_(weight.reshape(-1)[run])
        return share

    def write(self, share: Tensor, weights: Sequence[Tensor]) -> None:
        """Set all of the weights. The node's ranks must call it together."""
        remaining = iter(weights)
        for bucket, own in self._by_bucket(share):
            whole = own
            if len(self._reducer.link.node_ranks) > 1:
                bucket.spread(own, whole := own.new_empty(bucket.layout.values))
            for values, weight in zip(whole.split(bucket.sizes), remaining, strict=False):
                weight.copy_(values.view(weight.shape))

    def average(self, share: Tensor) -> None:
        """Replace `share` by the nodes' mean, through the compressed exchange. All ranks must call it."""
        for bucket, own in self._by_bucket(share):
            whole = own.new_zeros(bucket.layout.values)
            self._reducer.send(Reduction(bucket.layout, replicate=True), own, whole, whole)
            bucket.take_own(whole, own)
        self._reducer.compressor.end_pass()

    def begin_average(self, share: Tensor) -> Relay:
        """`average`, up to its first wait for another node."""
        self._reducer.compressor.end_pass()
        begun = [(bucket, own, own.new_zeros(bucket.layout.values)) for bucket, own in self._by_bucket(share)]
        relays = [
            self._reducer.begin(Reduction(bucket.layout, replicate=True), whole, whole, own)
            for bucket, own, whole in begun
        ]

        def relay() -> Finish:
            finishes = [each() for each in relays]

            def finish() -> None:
                for each, (bucket, own, whole) in zip(finishes, begun, strict=True):
                    each()
                    bucket.take_own(whole, own)
                self._reducer.compressor.end_pass()

            return finish

        return relay

    def _by_bucket(self, share: Tensor) -> Iterator[tuple[Bucket, Tensor]]:
        return zip(self._buckets, share.split([each.own_values for each in self._buckets]), strict=True)


def _in_buckets(sizes: Mapping[str, int]) -> Iterator[list[tuple[str, int]]]:
    bucket: list[tuple[str, int]] = []
    values = 0
    for name, size in sizes.items():
        if values and size and values + size > BUCKET_VALUES:
            yield bucket
            bucket, values = [], 0
        bucket.append((name, size))
        values += size
    yield bucket
