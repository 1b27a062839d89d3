"""When nodes meet, and what they do then: a round, or showing one model without ending the round."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
import torch.distributed as dist
from torch import Tensor

from loco_hf.comm import world
from loco_hf.comm.exchange import Exchange
from loco_hf.rounds.buffers import Buffers, fingerprint
from loco_hf.rounds.check import RoundCheck
from loco_hf.rounds.node import Node
from loco_hf.rounds.outer import OuterStep
from loco_hf.rounds.shares import Shares


class Model(Protocol):
    node: Node
    values: int
    """Trained in the whole model."""

    def weights(self) -> dict[str, Tensor]:
        """This rank's trained weights as plain tensors, to read and to write."""

    def buffers(self) -> Mapping[str, Tensor]:
        """Those that the wrapper keeps equal on all ranks."""


@dataclass
class Counts:
    steps: int = 0
    """Skipped ones too."""
    last_round: int = 0
    """The step for which the last round was due."""
    rounds: int = 0
    left_out: int = 0
    """Changes of a node that were not finite."""
    relative_error: float = 0.0


class Aside(NamedTuple):
    """A node's own model, kept on the CPU while the ranks hold another."""

    weights: Tensor
    buffers: dict[str, Tensor]
    in_place_of: list[int]
    """The fingerprints of what the ranks may hold. Any other weights are the user's, and stay."""


class _Reports(NamedTuple):
    """What the nodes tell each other first. The tensors have a row for each node."""

    round_is_due: bool
    steps: int
    starts_differ: bool
    turns: Tensor
    """The lowest gives its buffers to all. It is the node's first rank, plus the world's size if they are ruined."""
    squares: Tensor
    is_finite: bool
    """Of this node's change."""


class Meetings:
    def __init__(self, model: Model, exchange: Exchange, versions: str, repair: Callable[[], None]) -> None:
        """`repair` is called on a node whose change was not finite, once it has the common weights."""
        assert exchange.config.local_steps is not None
        self._model, self._node, self._exchange, self._repair = model, model.node, exchange, repair
        self.interval = exchange.config.local_steps
        self.shares = Shares(
            self._node.reducer, {name: each.numel() for name, each in model.weights().items()}
        )
        self.outer = OuterStep(exchange.config, self._node, self.shares)
        self.check = RoundCheck(self._node, self.shares, model.values, versions)
        self.buffers = Buffers(self._node, model.buffers)
        self.counts = Counts()
        self.start = self.shares.zeros()
        """This rank's share of the common weights, from which the round began."""
        self.start_is_stale = True
        """Weights are loaded after install, so the start is read only when training goes on."""
        self.aside: Aside | None = None
        self._warned_of_starts = False

    @property
    def is_due(self) -> bool:
        """Rounds fall on multiples of the interval, wherever the nodes parted or resumed."""
        return self.counts.steps // self.interval > self.counts.last_round // self.interval

    def own_weights(self) -> Tensor:
        return self.shares.read(self._weights())

    def fingerprint(self, share: Tensor) -> int:
        return fingerprint(self._exchange.compressor.backend, share)

    @torch.no_grad()
    def go_on(self) -> bool:
        """Get ready to train, with the node's other ranks. False if the user has replaced what was set aside."""
        aside, self.aside = self.aside, None
        replaced = aside is not None and self._node.anywhere(
            self.fingerprint(self.own_weights()) not in aside.in_place_of
        )
        if aside is not None and not replaced:
            self.shares.write(aside.weights.to(self._node.device), self._weights())
            self.buffers.take_as_given()
            self.buffers.set(aside.buffers)
        elif replaced or self.start_is_stale:
            self.start.copy_(self.own_weights())
            self.outer.forget()
            self.buffers.take_as_given()
            self._exchange.compressor.clear()
        self.start_is_stale = False
        return not replaced

    @torch.no_grad()
    def meet(self, for_round: bool) -> None:
        """End the round; or else give all ranks the model that it would end with now, until `go_on`.

        A node that has taken fewer steps, and only wants to see the model, first sits in on the others' rounds.
        """
        while True:
            change = self._change()
            reports = self._report(change, for_round)
            if not for_round:
                self.counts.steps = max(self.counts.steps, reports.steps)
            self._unite(change, reports, keep=reports.round_is_due)
            if for_round or not reports.round_is_due:
                return

    def _weights(self) -> list[Tensor]:
        return list(self._model.weights().values())

    def _change(self) -> Tensor:
        weights, parts = self._weights(), self.shares.by_parameter
        change = self.shares.read(weights)
        for part, start, weight in zip(parts(change), parts(self.start), weights, strict=True):
            # Weights in 16 bits began from the start as rounded.
            part.sub_(start.to(weight.dtype))
        return change

    def _report(self, change: Tensor, for_round: bool) -> _Reports:
        node = self._node
        self.buffers.notice()
        # An overflow in forward ruins batch norm's statistics, though the step is skipped.
        turn = world.rank() + (0 if self.buffers.are_finite() else world.size())
        once = [for_round, self.counts.steps, turn] if world.rank() == node.ranks[0] else [0, 0, 0]
        facts = torch.tensor([*once, self.fingerprint(self.start)], dtype=torch.float64).to(node.device)
        rows = node.from_all(torch.cat([facts, self.shares.squares(change)]))
        due, steps, turns, starts = rows[:, :4].cpu().unbind(dim=1)
        is_finite = bool(rows[node.link.index].isfinite().all())
        # A node that skipped the round's last step may come one step late.
        step = int(steps[due > 0].min() if due.any() else steps.max())
        return _Reports(bool(due.any()), step, len(starts.unique()) > 1, turns, rows[:, 4:], is_finite)

    def _unite(self, change: Tensor, reports: _Reports, keep: bool) -> None:
        counts, nodes = self.counts, self._node.count
        finite = reports.squares.isfinite().all(dim=1).cpu()
        healthy = int(finite.sum())
        self.buffers.agree()
        own = None if keep else (self.own_weights().cpu(), self.buffers.own())
        if not reports.is_finite:
            change.zero_()
        steps = reports.steps - counts.last_round - (reports.steps % self.interval if keep else 0)
        # What was written to the weights after the last round's step is not training's, and is left alone.
        has_trained = steps > 0 and bool(reports.squares.any())
        common = None
        if reports.starts_differ and healthy:
            common = self._exact_mean(reports.is_finite, healthy, keep)
        elif not healthy:
            common = self.start
        elif has_trained:
            self._average(change, steps, keep)
            squares = reports.squares[finite.to(reports.squares.device)]
            self.outer.apply(change, squares, counts.rounds, min(1.0, steps / self.interval), keep)
            common = change.add_(self.start)
        if common is not None:
            self.shares.write(common, self._weights())
            self.check.judge_weights(self._weights())
        self.buffers.broadcast(int(reports.turns[finite if healthy else ~finite].min()) % world.size())

        if own is not None:
            self.aside = Aside(*own, [self.fingerprint(self.own_weights())])
            return
        if common is not None:
            self.start.copy_(common)
        counts.last_round += steps
        counts.rounds += 1
        counts.left_out += nodes - healthy
        if not reports.is_finite:
            self._repair()
        if healthy < nodes:
            world.warn(
                f"LoCo left {nodes - healthy} of {nodes} nodes out of the round at step {counts.last_round}, since "
                "their weights were not finite. They go on from the common weights, with their optimizer's state at "
                "zero. If this repeats, lower the learning rate, or check those nodes' data and hardware."
            )

    def _average(self, change: Tensor, steps: int, keep: bool) -> None:
        compressor, traffic = self._exchange.compressor, self._exchange.traffic
        errors = None if keep else compressor.errors.records.to("cpu", copy=True)
        in_bf16 = traffic.bf16
        if keep:
            self.check.begin(self.counts.rounds, change)
        self.shares.average(change)
        self.check.judge_mean(change)
        # The ratio is against gradients in bf16 on every step.
        traffic.bf16 = in_bf16 + (traffic.bf16 - in_bf16) * steps * keep
        if errors is None:
            self.counts.relative_error = compressor.last_pass()[0]
        else:
            compressor.errors.records.copy_(errors)

    def _exact_mean(self, is_finite: bool, healthy: int, keep: bool) -> Tensor:
        """Changes from different starts cannot be added, so the weights themselves are averaged."""
        if not self._warned_of_starts:
            self._warned_of_starts = True
            world.warn(
                "The nodes began this round from different weights, so LoCo averages the weights themselves, "
                "uncompressed. Give all nodes the same weights, and call synchronize() before you copy them away."
            )
        nodes = self._node.count
        total = self.own_weights() if is_finite else self.shares.zeros()
        dist.all_reduce(total, group=self._node.column)
        self._exchange.traffic.add(2 * total.nbytes * (nodes - 1) // nodes, 0)
        if keep:
            self.outer.forget()
            self._exchange.compressor.clear()
        return total.div_(healthy)
