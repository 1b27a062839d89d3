"""The measurement of the rate and the round trip, inside nodes and between them.

A sample runs from the first start to the last end among a node's ranks, so no delay can make a link seem faster
than it is. The best sample is therefore the truest, however busy the machines are.
"""

from collections.abc import Callable, Sequence
from datetime import timedelta

import torch
import torch.distributed as dist

from loco_hf.comm import world
from loco_hf.runs.doctor.effort import Effort
from loco_hf.runs.doctor.results import Link, Links
from loco_hf.runs.doctor.timing import best_seconds, now

FIRST_BYTES, MOST_GROWTH = 2**14, 16
BUFFER_BYTES = {"cpu": 2**25, "cuda": 2**28}
# TCP needs some tens of round trips to reach its rate.
ROUND_TRIPS_A_SAMPLE, LONGEST_SAMPLE = 40, 5
MOST_PINGS = 50

Ranks = Sequence[int]


class Probe:
    """A tool that times transfers over the cluster's links.

    All ranks must call each of its methods together.
    """

    def __init__(self, nodes: Sequence[Ranks], device: torch.device, effort: Effort) -> None:
        self._nodes, self._device, self._effort, self._rank = nodes, device, effort, world.rank()
        self._buffer = torch.zeros(BUFFER_BYTES[device.type] // 4, device=device)
        self._token = torch.zeros(1, device=device)
        self.bytes_sent = 0
        """The bytes that this rank's node has sent to other nodes."""

    def inside_nodes(self, timeout: timedelta) -> Links | None:
        """Measure the rate at which one rank sends in an all-reduce among the ranks of its node.

        Returns None if no node has more than one rank.
        """
        with_several_ranks = {number: ranks for number, ranks in enumerate(self._nodes) if len(ranks) > 1}
        if not with_several_ranks:
            return None
        trips = self._round_trips([(ranks[0], ranks[-1]) for ranks in with_several_ranks.values()])
        group = dist.group.WORLD
        if len(self._nodes) > 1:
            group, _ = dist.new_subgroups_by_enumeration(
                list(map(list, with_several_ranks.values())), timeout
            )

        def reduce(size: int) -> None:
            if group is not None:
                for part in self._parts(size):
                    dist.all_reduce(part, group=group)

        size, durations = self._sample(
            reduce, list(with_several_ranks.values()), self._effort.transfer_seconds / 2
        )
        if group is not None and len(self._nodes) > 1:
            dist.destroy_process_group(group)
        return Links.of(
            [
                Link(number, number, 8 * size * 2 * (1 - 1 / len(ranks)) / duration, trip)
                for (number, ranks), duration, trip in zip(
                    with_several_ranks.items(), durations, trips, strict=True
                )
            ]
        )

    def between_nodes(self) -> Links | None:
        """Measure the rate at which all ranks of each node together send to the next node.

        The receiving node sends nothing meanwhile. Returns None if there is only one node.
        """
        links = [link for pairs in pair_batches(len(self._nodes)) for link in self._measure_pairs(pairs)]
        return Links.of(sorted(links, key=lambda link: link.source)) if links else None

    def _measure_pairs(self, pairs: list[tuple[int, int]]) -> list[Link]:
        """Measure the links between these pairs of nodes, all at the same time."""
        rank_pairs = [list(zip(self._nodes[a], self._nodes[b], strict=False)) for a, b in pairs]
        trips = self._round_trips([of_link[0] for of_link in rank_pairs])
        own = [pair for of_link in rank_pairs for pair in of_link if self._rank in pair]
        senders = [[sender for sender, _ in of_link] for of_link in rank_pairs]
        streams = sum(len(ranks) for ranks in senders if self._rank in ranks)

        def transfer(size: int) -> None:
            self.bytes_sent += size * streams
            for sender, receiver in own:
                self._deliver(sender, receiver, self._parts(size))

        seconds = self._effort.transfer_seconds
        seconds = min(max(seconds, ROUND_TRIPS_A_SAMPLE * max(trips)), LONGEST_SAMPLE * seconds)
        size, durations = self._sample(transfer, senders, seconds)
        return [
            Link(source, target, 8 * size * len(ranks) / max(duration - trip, duration / 2), trip)
            for (source, target), ranks, duration, trip in zip(pairs, senders, durations, trips, strict=True)
        ]

    def _deliver(self, sender: int, receiver: int, parts: list[torch.Tensor]) -> None:
        """Send `parts` from one rank to another, and wait until they have arrived.

        A send ends as soon as the kernel has the bytes, so the sender waits for a receipt.
        """
        if self._rank == sender:
            works = [dist.isend(part, receiver) for part in parts]
            works.append(dist.irecv(self._token, receiver))
        else:
            works = [dist.irecv(part, sender) for part in parts]
        for work in filter(None, works):
            work.wait()
        if self._rank == receiver:
            dist.send(self._token, sender)

    def _round_trips(self, pairs: list[tuple[int, int]]) -> list[float]:
        """Return the shortest round trip between each pair of ranks."""

        def ping(count: int) -> list[float]:
            seconds = 0.0
            for pair in pairs:
                if self._rank in pair:
                    seconds = self._ping(*pair, count)
            by_rank = world.all_gather_object(seconds)
            return [by_rank[first] for first, _ in pairs]

        rough = ping(2)
        count = min(MOST_PINGS, max(2, int(self._effort.transfer_seconds / max(rough))))
        return list(map(min, rough, ping(count)))

    def _ping(self, first: int, second: int, count: int) -> float:
        peer, answer = first + second - self._rank, torch.empty_like(self._token)
        # gloo sends only once the receiver has said that it is ready, which would add to each trip, so there the
        # receives are posted ahead. NCCL runs a pair's calls in order, so there they must not be.
        ahead = [dist.irecv(answer, peer) for _ in range(1 + count)] if self._device.type == "cpu" else []

        def trip() -> None:
            if self._rank == first:
                dist.send(self._token, peer)
            if (work := ahead.pop(0) if ahead else dist.irecv(answer, peer)) is not None:
                work.wait()
            if self._rank == second:
                dist.send(self._token, peer)

        return best_seconds(trip, self._device, count)

    def _sample(
        self, move: Callable[[int], None], timed: Sequence[Ranks], seconds: float
    ) -> tuple[int, list[float]]:
        """Find a size that the slowest of `timed` needs about `seconds` to `move`.

        Returns that size, and each one's best time for it.
        """

        def durations(size: int) -> list[float]:
            world.all_gather_object(None)
            start = now(self._device)
            move(size)
            times = world.all_gather_object((start, now(self._device)))
            return [max(times[r][1] for r in ranks) - min(times[r][0] for r in ranks) for ranks in timed]

        size = FIRST_BYTES
        durations(size)  # NCCL connects at the first use.
        best, taken = durations(size), 1
        # A slow sample may have ended the growth too soon, so the best one so far decides.
        while max(best) < 0.7 * seconds or taken < self._samples(seconds):
            if max(best) < 0.7 * seconds:
                size = int(size * min(MOST_GROWTH, seconds / max(*best, 1e-9))) // 4 * 4
                best, taken = durations(size), 1
            else:
                best, taken = list(map(min, best, durations(size))), taken + 1
        return size, best

    def _samples(self, seconds: float) -> int:
        """Return how many samples to take, which is fewer where a long round trip makes each one longer."""
        return max(2, round(self._effort.samples * min(1, self._effort.transfer_seconds / seconds)))

    def _parts(self, size: int) -> list[torch.Tensor]:
        """Return views of the buffer that add up to `size` bytes."""
        whole, rest = divmod(size // 4, len(self._buffer))
        return [self._buffer] * whole + [self._buffer[:rest]] * bool(rest)


def pair_batches(nodes: int) -> list[list[tuple[int, int]]]:
    """Pair each node with the next, in batches in which no node appears twice.

    The pairs of one batch are measured together, and a slow link then slows no other.
    """
    pairs = [(node, (node + 1) % nodes) for node in range(nodes)] if nodes > 1 else []
    last = [pairs.pop()] if nodes % 2 and pairs else []
    return [each for each in (pairs[::2], pairs[1::2], last) if each]
