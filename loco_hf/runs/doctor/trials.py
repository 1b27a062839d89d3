"""The trials, which train a small model in each mode and compare it with a run without LoCo.

All ranks must run each trial together.
"""

import contextlib
import dataclasses
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor, nn
from torch.distributed.device_mesh import DeviceMesh
from torch.distributed.tensor import DTensor

from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError
from loco_hf.plugin import LoCoPlugin
from loco_hf.runs.cost.modes import MODES, WITHOUT_LOCO
from loco_hf.runs.doctor.model import CHECKED_STEPS, ROWS, Shape, wrapped
from loco_hf.runs.doctor.results import Trial
from loco_hf.runs.doctor.timing import now

# By `bits`: the largest relative error of the gradients' sum over the checked steps, where they are rounded once
# and where twice. A lost gradient gives 1, and a misplaced one 1.4.
GRADIENT_LIMITS = {16: (0.01, 0.01), 4: (0.2, 0.25), 3: (0.3, 0.4), 2: (0.5, 0.65), 1: (0.7, 0.9)}
BF16_ROUNDING = 2**-8
EXACT_OUTPUT_LIMIT, ROUNDED_OUTPUT_LIMIT = 0.005, 0.06
# A step moves each weight by this fraction of a typical one, so that stale weights are far beyond those limits.
STEP_FRACTION = 0.1


@dataclass
class Run:
    """The record of one short training run on this rank: each checked step's outputs and gradients, and step times."""

    outputs: list[Tensor] = field(default_factory=list)
    gradients: list[list[Tensor]] = field(default_factory=list)
    step_seconds: list[float] = field(default_factory=list)


def modes_for(wrapper: str, asked: LoCoConfig) -> dict[str, LoCoConfig]:
    """Return the modes to try under `wrapper`, each with the backend and the topology of `asked`.

    `bits=16` comes first. It must match the run without LoCo almost exactly, so it shows the most.
    """
    configs = {"bits=16": LoCoConfig(bits=16)} | {name: mode.config for name, mode in MODES.items()}
    return {
        name: dataclasses.replace(config, backend=asked.backend, topology=asked.topology)
        for name, config in configs.items()
        if config is not None and (wrapper == "FSDP2" or not config.weight_bits)
    }


class WrapperTrials:
    """The trials under one wrapper.

    Call `try_without_loco` first, since every mode is compared with that run.
    """

    def __init__(self, wrapper: str, mesh: DeviceMesh | None, shape: Shape, device: torch.device) -> None:
        self._wrapper, self._mesh, self._shape, self._device = wrapper, mesh, shape, device
        self._baseline: Run | None = None

    def try_without_loco(self) -> Trial:
        """Train without LoCo, and keep the run as the baseline."""
        self._baseline = self._train(*self._build())
        return Trial(self._wrapper, WITHOUT_LOCO, step_seconds=_best_step(self._baseline))

    def try_mode(self, name: str, config: LoCoConfig) -> Trial:
        """Train with `config`, and check its outputs and gradients against the baseline's."""
        assert self._baseline is not None
        model, optimizer = self._build()
        plugin, refusal = LoCoPlugin(config), None
        try:
            with contextlib.redirect_stdout(io.StringIO()):  # the opening line
                plugin.install(model, optimizer)
            run = self._train(model, optimizer)
            stats = plugin.stats()
        except LoCoError as error:  # Refusals and the self-check stop all ranks together.
            refusal = str(error)
        if refusal := next(filter(None, world.all_gather_object(refusal)), None):
            plugin.remove()
            return Trial(self._wrapper, name, refusal)
        plugin.remove()

        errors = _error(_summed(run), _summed(self._baseline)), _error(run.outputs, self._baseline.outputs)
        gradients, outputs, sent = zip(
            *world.all_gather_object((*errors, stats["loco/bytes_sent"])), strict=True
        )
        limit = GRADIENT_LIMITS[config.bits][self._wrapper != "FSDP2"]
        limit += BF16_ROUNDING * math.sqrt(world.size())  # The baseline rounds at each rank.
        output_limit = ROUNDED_OUTPUT_LIMIT if config.weight_bits else EXACT_OUTPUT_LIMIT
        failure = _beyond("outputs", outputs, output_limit) or _beyond("gradients", gradients, limit)
        if not any(sent):
            failure = "LoCo was installed but sent nothing."
        own = stats.get("loco/gradient_error")
        return Trial(self._wrapper, name, failure, max(gradients), limit, max(outputs), own, _best_step(run))

    def _build(self) -> tuple[nn.Module, torch.optim.Optimizer]:
        model = wrapped(self._shape, self._mesh, self._device)
        return model, torch.optim.Adam(model.parameters(), STEP_FRACTION / math.sqrt(self._shape.width))

    def _train(self, model: nn.Module, optimizer: torch.optim.Optimizer) -> Run:
        run, device = Run(), self._device
        generator = torch.Generator(device).manual_seed(1 + world.rank())
        for step in range(CHECKED_STEPS + self._shape.timed_steps):
            rows, targets = torch.randn(2, ROWS, self._shape.width, generator=generator, device=device)
            if step >= CHECKED_STEPS:
                world.all_gather_object(None)
            start = now(device)
            outputs = model(rows)
            (outputs - targets).square().sum(dim=1).mean().backward()
            if step < CHECKED_STEPS:
                gradients = [_own_gradient(parameter) for parameter in model.parameters()]
                run.outputs.append(outputs.detach())
                run.gradients.append([gradient.clone() for gradient in gradients])
                if self._baseline is not None:
                    # Every run takes the baseline's steps, so that the next gradients are of the same weights.
                    for gradient, exact in zip(gradients, self._baseline.gradients[step], strict=True):
                        gradient.copy_(exact)
            optimizer.step()
            optimizer.zero_grad()
            if step >= CHECKED_STEPS:
                run.step_seconds.append(now(device) - start)
        return run


def _own_gradient(parameter: Tensor) -> Tensor:
    if parameter.grad is None:  # Lost, which the comparison will show.
        parameter.grad = torch.zeros_like(parameter)
    return parameter.grad.to_local() if isinstance(parameter.grad, DTensor) else parameter.grad


def _summed(run: Run) -> list[Tensor]:
    """Sum each gradient over the checked steps.

    Error feedback makes up for one step's rounding in the next, so the sum tests the feedback too.
    """
    return [torch.stack(steps).sum(dim=0) for steps in zip(*run.gradients, strict=True)]


def _error(found: Sequence[Tensor], exact: Sequence[Tensor]) -> float:
    """Return the relative L2 error of `found`, or infinity if it is not a number."""
    ours, theirs = (torch.cat([each.flatten() for each in side]) for side in (found, exact))
    # With more ranks than rows, a rank may hold nothing.
    error = ((ours - theirs).norm() / theirs.norm()).item() if len(theirs) else 0.0
    return math.inf if math.isnan(error) else error


def _beyond(what: str, by_rank: Sequence[float], limit: float) -> str | None:
    """Describe the worst rank's error if it is over `limit`, or else return None."""
    worst = max(by_rank)
    if worst <= limit:
        return None
    off = (
        f"{worst:.1%} off those without LoCo, and the limit is {limit:.1%}"
        if math.isfinite(worst)
        else "not finite"
    )
    return f"On rank {by_rank.index(worst)} the {what} are {off}."


def _best_step(run: Run) -> float:
    """Return the time of the fastest step, where each step lasts until its slowest rank is done."""
    return min(map(max, zip(*world.all_gather_object(run.step_seconds), strict=True)))
