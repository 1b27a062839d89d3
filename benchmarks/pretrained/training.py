"""Training one task on two ranks, and measuring how far rounding takes Adam's steps from the exact ones."""

from dataclasses import dataclass

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from loco_hf import LoCoConfig, LoCoPlugin

RANKS, MAX_GRAD_NORM = 2, 1.0
# Each replayed setting needs an optimizer of its own, so a wide matrix is thinned to a band of rows for each rank.
REPLAYED_ROWS, NARROW = RANKS * LoCoConfig.block_size, 64


@dataclass(frozen=True)
class Setting:
    """One way to train a task."""

    loco: LoCoConfig | None = None
    wrapper: str | None = "DDP"
    """DDP, FSDP2, or None for the control, in which one rank trains alone on its own batches."""
    most_seeds: int | None = None
    """A limit on the task's seeds, for a setting whose effect is large enough to show on a few."""
    only_on: tuple[str, ...] | None = None
    """The tasks to run it on, if not all."""
    baseline: str = "stock"
    outer_step: str | None = None
    """If set, it replaces `loco` by the task's number of local steps, with this outer step."""

    def config(self, task):
        """Return LoCo's settings on a task, or None for a run without LoCo."""
        return (
            LoCoConfig(local_steps=task.local_steps, outer_step=self.outer_step)
            if self.outer_step
            else self.loco
        )


def wrap(model, wrapper):
    """Return the model in the named wrapper."""
    if wrapper == "FSDP2":
        return fully_shard(model, mesh=init_device_mesh("cpu", (RANKS,)))
    return DistributedDataParallel(model, gradient_as_bucket_view=True) if wrapper else model


def build_optimizer(parameters, task):
    """Return AdamW, and a schedule that takes its rate from the task's down to zero."""
    optimizer = torch.optim.AdamW(parameters, task.learning_rate, fused=True)
    return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 1 - step / task.steps)


def train(task, setting, seed):
    """Train on both ranks, and return the held-out loss of the master weights and the training loss of each step."""
    model, rank = task.model(seed), dist.get_rank()
    wrapped = wrap(model, setting.wrapper)
    trained = [each for each in model.parameters() if each.requires_grad]
    optimizer, schedule = build_optimizer(trained, task)
    config = setting.config(task)
    plugin = config and LoCoPlugin(config).install(wrapped, optimizer)
    curve = []
    for batch in task.batches(seed, rank):
        loss = wrapped(**batch).loss
        loss.backward()
        nn.utils.clip_grad_norm_(trained, MAX_GRAD_NORM, foreach=True)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()
        curve.append(loss.item())
    if plugin:
        plugin.remove()
    with torch.no_grad():
        figures = torch.tensor([model(**task.held_out()).loss.item(), *curve], dtype=torch.float64)
    # In the control the ranks have trained two models, and the mean of both is the steadier figure.
    dist.all_reduce(figures)
    loss, *curve = (figures / RANKS).tolist()
    return {"loss": loss, "curve": [round(each, 4) for each in curve]}


class GivenGradients(nn.Module):
    """Has parameters of the given shapes, whose gradients are the inputs."""

    def __init__(self, shapes):
        super().__init__()
        self.weights = nn.ParameterList(torch.zeros(shape) for shape in shapes)

    def forward(self, gradients):
        """Return a loss that has these gradients."""
        return sum(
            torch.vdot(w.view(-1), g.reshape(-1)) for w, g in zip(self.weights, gradients, strict=True)
        )


class Replay:
    """Takes given gradients through a real wrapper, LoCo and Adam, starting from weights of zero."""

    def __init__(self, task, setting, shapes):
        self._model = GivenGradients(shapes)
        self._wrapped = wrap(self._model, setting.wrapper)
        self._optimizer, self._schedule = build_optimizer(self._model.parameters(), task)
        self.plugin = setting.loco and LoCoPlugin(setting.loco).install(self._wrapped, self._optimizer)

    def step(self, gradients):
        """Take one optimizer step on the mean of the ranks' `gradients`."""
        self._wrapped(gradients).backward()
        self._optimizer.step()
        self._schedule.step()
        self._optimizer.zero_grad()

    def movement(self):
        """Remove LoCo, and return the weights."""
        if self.plugin:
            self.plugin.remove()
        weights = self._model.state_dict().values()
        return [getattr(each, "full_tensor", each.clone)() for each in weights]


def thinned(tensor):
    """Return a copy of evenly spaced rows of a large tensor, or of all of a small or narrow one."""
    if tensor.dim() < 2 or len(tensor) <= REPLAYED_ROWS or tensor[0].numel() < NARROW:
        return tensor.clone()
    return tensor[torch.arange(REPLAYED_ROWS) * len(tensor) // REPLAYED_ROWS]


def adam_distances(task, settings, seed=0):
    """Replay an exact run's gradients under each of `settings`, and return the figures of each, by name.

    `distance` is how far the weights end from the exact ones, over how far those moved. The gradients do not depend on
    the rounded weights, so one seed is enough. `lost_signs` is the self-check's figure for the first step.
    """
    model = task.model(seed)
    trained = [each for each in model.parameters() if each.requires_grad]
    optimizer, schedule = build_optimizer(trained, task)
    shapes = [thinned(each).shape for each in trained]
    exact, replays = (
        Replay(task, Setting(), shapes),
        {name: Replay(task, each, shapes) for name, each in settings.items()},
    )
    lost_signs = {}
    for batch in task.batches(seed, dist.get_rank()):
        model(**batch).loss.backward()
        own = [thinned(each.grad) for each in trained]
        for each in trained:
            dist.all_reduce(each.grad.div_(RANKS))
        norm = nn.utils.clip_grad_norm_(trained, MAX_GRAD_NORM, foreach=True)
        own = [each.div_((norm / MAX_GRAD_NORM).clamp(min=1)) for each in own]
        for replay in (exact, *replays.values()):
            replay.step(own)
        lost_signs = lost_signs or {
            name: each.plugin.stats()["loco/lost_signs"] for name, each in replays.items()
        }
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()

    def norm_of(parts):
        """Estimate the norm over the whole model, from the rows that were replayed."""
        return (
            sum(part.square().mean() * each.numel() for part, each in zip(parts, trained, strict=True))
            .sqrt()
            .item()
        )

    moved, figures = exact.movement(), {}
    for name, replay in replays.items():
        differences = [*map(torch.sub, replay.movement(), moved)]
        figures[name] = {"distance": norm_of(differences) / norm_of(moved), "lost_signs": lost_signs[name]}
    return figures
