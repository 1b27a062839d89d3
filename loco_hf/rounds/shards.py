"""How a round's work is sharded over the ranks of a replica group, and the all-reduce of the shards between groups."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from loco_hf.comm.layout import merged, put
from loco_hf.comm.reducer import Reducer, Reduction
from loco_hf.comm.work import one_at_a_time, returns_work

# Parameters travel together up to this many values. A round holds one such bucket in fp32.
BUCKET_VALUES = 1 << 27


class Bucket:
    """Parameters laid end to end, and split over those ranks of a replica group that hold copies of them.

    Each of these ranks gets one segment of each parameter: the values that it and its peers own in an all-reduce.
    """

    def __init__(self, reducer: Reducer, sizes: Sequence[tuple[str, int]]) -> None:
        """Lay out the parameters, which are given as `(name, number of values)`."""
        self._link = link = reducer.link
        self.sizes = [size for _, size in sizes]
        starts = list(accumulate(self.sizes, initial=0))
        self.layout = reducer.all_reduce_layout(
            (name, start, size) for (name, size), start in zip(sizes, starts[:-1], strict=True)
        )
        # The ranks of an inter-node group own neighbouring values, which join into one segment of each parameter.
        by_rank = [
            (owned.starts.min(axis=0), owned.sizes.sum(axis=0))
            for owned in map(self.layout.segments_of, link.inter_node_groups)
        ]
        self._segments = [merged(*each) for each in by_rank]
        self._shard_sizes = [int(counts.sum()) for _, counts in by_rank]
        firsts, counts = (each.tolist() for each in by_rank[link.local_index])
        self.own_segments = [
            slice(first - start, first - start + count)
            for first, count, start in zip(firsts, counts, starts[:-1], strict=True)
        ]
        """This rank's segment of each flattened parameter."""
        self.shard_size = self._shard_sizes[link.local_index]

    def copy_shard(self, full: Tensor, out: Tensor) -> None:
        """Copy this rank's segments of the `full` bucket to `out`."""
        if segments := self._segments[self._link.local_index]:
            torch.cat([full[start : start + size] for start, size in segments], out=out)

    def all_gather(self, shard: Tensor, out: Tensor) -> None:
        """Fill the full bucket `out` from the `shard` of each rank, without leaving the replica group."""
        if len(self._segments) == 1:
            out.copy_(shard)
            return
        shards = out.new_empty(len(self._segments), max(self._shard_sizes))
        shards[self._link.local_index, : len(shard)] = shard
        self._link.all_gather_in_node(shards)
        for segments, values, size in zip(self._segments, shards, self._shard_sizes, strict=True):
            put(out, segments, values[:size])


class Sharding:
    """Converts between a list of weights and this rank's shard of them, and averages shards between groups.

    A shard is one flat fp32 tensor with this rank's segment of each parameter. Under HSDP the weights are FSDP's
    shards already, and are split further only if the replica group holds several copies of them. Lists of weights
    are in the order of `names`.
    """

    def __init__(self, reducer: Reducer, shapes: Mapping[str, torch.Size]) -> None:
        self._reducer, self._device = reducer, reducer.compressor.device
        self.names, self.shapes = list(shapes), list(shapes.values())
        sizes = {name: shape.numel() for name, shape in shapes.items()}
        self._buckets = [Bucket(reducer, each) for each in _in_buckets(sizes)]
        self._segments = [segment for bucket in self._buckets for segment in bucket.own_segments]
        self.sizes = [segment.stop - segment.start for segment in self._segments]
        """The size of this rank's segment of each parameter."""
        self.offsets = [segment.start for segment in self._segments]
        """Where that segment begins in the flattened parameter."""

    def zeros(self) -> Tensor:
        """Allocate a shard of zeros."""
        # A round may fall in an evaluation, and a tensor made in inference mode cannot change afterwards.
        with torch.inference_mode(False):
            return torch.zeros(sum(self.sizes), dtype=torch.float32, device=self._device)

    def by_parameter(self, shard: Tensor) -> Sequence[Tensor]:
        """Split a shard into one view for each parameter."""
        return shard.split(self.sizes)

    def squares(self, shard: Tensor) -> Tensor:
        """Return the squared norm of each parameter's segment, in float64."""
        return (
            torch.stack([torch.linalg.vector_norm(each) for each in self.by_parameter(shard)])
            .square()
            .double()
        )

    def segments(self, weights: Sequence[Tensor]) -> Iterator[Tensor]:
        """Yield this rank's segment of each of `weights`, without a copy where that is possible."""
        return (weight.reshape(-1)[segment] for weight, segment in zip(weights, self._segments, strict=True))

    def read(self, weights: Sequence[Tensor]) -> Tensor:
        """Copy this rank's segments of `weights` into a new shard."""
        shard = self.zeros()
        for values, segment in zip(self.by_parameter(shard), self.segments(weights), strict=True):
            values.copy_(segment)
        return shard

    def write(self, shard: Tensor, weights: Sequence[Tensor]) -> None:
        """Overwrite all of `weights` from the ranks' shards.

        All ranks of the replica group must call it.
        """
        remaining = iter(weights)
        for bucket, own in self._by_bucket(shard):
            full = own
            if len(self._reducer.link.node_ranks) > 1:
                bucket.all_gather(own, full := own.new_empty(bucket.layout.values))
            for values, weight in zip(full.split(bucket.sizes), remaining, strict=False):
                weight.copy_(values.view(weight.shape))

    @returns_work
    def start_average(self, shard: Tensor, all_at_once: bool) -> Iterator[None]:
        """Start to replace `shard` by its mean over the replica groups, through the compressed exchange.

        All ranks must call it. The handle's `advance` waits for the reduce-scatter and starts the all-gather.
        Without `all_at_once`, each bucket but the last is finished here, which bounds the memory.
        """
        steps, buckets = self._reducer.compressor.steps, list(self._by_bucket(shard))
        steps.end_pass()
        if all_at_once:
            works = [self._start_bucket(*each) for each in buckets]
        else:
            works = [one_at_a_time(buckets, lambda each: self._start_bucket(*each))]
        yield

        for work in works:
            work.advance()
        yield

        for work in works:
            work.wait()
        steps.end_pass()

    @returns_work
    def _start_bucket(self, bucket: Bucket, own: Tensor) -> Iterator[None]:
        full, job = (
            own.new_zeros(bucket.layout.values),
            Reduction(bucket.layout, replicate=True, round_small=True),
        )
        work = self._reducer.start_between_nodes(job, own, full, full)
        yield

        work.advance()
        yield

        work.wait()
        bucket.copy_shard(full, own)

    def _by_bucket(self, shard: Tensor) -> Iterator[tuple[Bucket, Tensor]]:
        return zip(self._buckets, shard.split([each.shard_size for each in self._buckets]), strict=True)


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
