"""A short run of a tiny model on the simulated GPU, with all that a training loop may call. It runs inside workers."""

import contextlib
import functools
from dataclasses import dataclass, field

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from loco_hf import LoCoConfig, LoCoPlugin
from loco_hf.comm import link, plans
from loco_hf.self_check.schedule import FIRST_PASSES
from tests.streams.simulator.simulation import Report, simulated_gpu
from tests.training import wrap

# The first are checked, and the last run on without the host ever waiting for the device.
STEPS, CHECKED_STEPS, RESET_INTERVAL = FIRST_PASSES + 3, FIRST_PASSES, FIRST_PASSES + 1
STEPS_BEFORE_JOINING = 2
WIDTH, UNITS = 24, 3


@dataclass(frozen=True)
class Case:
    wrapper: str
    """One of `tests.training.WRAPPERS`, or "mixed" for HSDP and FSDP2 units in turn."""
    settings: dict | None = field(default_factory=dict)
    """None for the baseline, without LoCo."""
    options: dict = field(default_factory=dict)
    """For the wrapper."""
    micro_batches: int = 1
    quirks: tuple[str, ...] = ()
    """What the loop does beyond the usual, as `_Run` reads them."""


class DecoderLayer(nn.Linear):
    """`wrap` makes a unit of each module with such a name."""

    def forward(self, values):
        return super().forward(values).tanh()


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.ModuleList(DecoderLayer(WIDTH, WIDTH, bias=index > 0) for index in range(UNITS - 1))
        self.head = nn.Linear(WIDTH, 11, bias=False)

    def forward(self, values, skip_last_layer=False):
        for layer in self.layers[: -1 if skip_last_layer else None]:
            values = layer(values)
        return self.head(values).float().square().mean()


def inputs(seed):
    return torch.randn(4, WIDTH, generator=torch.Generator().manual_seed(100 * seed + dist.get_rank()))


@dataclass
class Outcome:
    report: Report
    figures: dict | None = None
    error_tensors: int = 0

    def after_step(self, loco, step):
        if loco and step == 0:
            self.report.phase = "stats"
            loco.stats()
        if loco and step == 1:
            self.report.phase = "state_dict"
            state = loco.state_dict()
            self.error_tensors = len(state["errors"])
            self.report.phase = "load_state_dict"
            loco.load_state_dict(state)

    def finish(self, loco):
        if loco:
            self.report.phase = "remove"
            loco.remove()
            self.figures = loco.stats()
        return self


def run(case, fault=None):
    """`fault` takes a `MonkeyPatch`."""
    with simulated_gpu() as report, pytest.MonkeyPatch.context() as patch:
        if "chunks" in case.quirks:
            patch.setattr(plans, "CHUNK_VALUES", 300)
            patch.setattr(link, "CHUNK_BYTES", 1000)
        if fault:
            fault(patch)
        return _Run(case, report).train()


def run_all(cases):
    return {name: run(case) for name, case in cases.items()}


class _Run:
    def __init__(self, case, report):
        self._case, self._report, self._has = case, report, case.quirks.__contains__
        self._inner = Model()
        self._inner.layers[-1].bias.requires_grad = not self._has("unfreeze")
        self._model = self._wrap()
        self._optimizer = torch.optim.SGD(self._model.parameters(), lr=0.1, momentum=0.5)
        self._scaler = torch.amp.GradScaler("cpu", 64.0, growth_interval=2, enabled=self._has("scaler"))
        self._loco = None
        if case.settings is not None:
            config = LoCoConfig(reset_interval=RESET_INTERVAL, **case.settings)
            self._loco = LoCoPlugin(config).install(self._model, self._optimizer, scaler=self._scaler)

    def train(self):
        outcome, joins = Outcome(self._report), self._has("join")
        with self._model.join(divide_by_initial_world_size=False) if joins else contextlib.nullcontext():
            for step in range(STEPS_BEFORE_JOINING if joins and dist.get_rank() else STEPS):
                self._step(step)
                # Loading state is a collective that a rank which has joined would not answer.
                if not (joins and step):
                    outcome.after_step(self._loco, step)
            self._report.phase = "join"
        return outcome.finish(self._loco)

    def _wrap(self):
        case, model = self._case, self._inner
        if case.wrapper != "mixed":
            model = wrap(case.wrapper, model, **case.options)
        else:
            for index, module in enumerate((*model.layers, model)):
                fully_shard(module, mesh=_meshes()[index % 2], **case.options)
        if self._has("divide factor"):
            for module in (*model.layers, model):
                module.set_gradient_divide_factor(3.0)
        return model

    def _step(self, step):
        if self._has("unfreeze") and step == STEPS - 2:
            self._inner.layers[-1].bias.requires_grad = True
        # In a checked step, and in one that is not.
        if self._has("discard") and step in (1, STEPS - 2):
            self._micro_batch(step, -1)
            self._optimizer.zero_grad()
        if self._has("discard by hand") and step in (1, STEPS - 2):
            self._micro_batch(step, -1)
            for parameter in self._model.parameters():
                parameter.grad = None
        for index in range(self._case.micro_batches):
            self._micro_batch(step, index)
        self._report.phase = "step"
        self._scaler.step(self._optimizer)
        self._scaler.update()
        self._optimizer.zero_grad()

    def _micro_batch(self, step, index):
        values, is_last = inputs(10 * step + index), index == self._case.micro_batches - 1
        if self._has("no wait between micro-batches"):
            self._model.set_is_last_backward(is_last)
        with contextlib.nullcontext() if is_last or not self._loco else self._loco.accumulating():
            self._report.phase = "forward"
            if self._has("unshard by hand") and step % 2:
                self._model.unshard()
            loss = self._model(values, skip_last_layer=is_last and self._has("skip a unit"))
            self._report.phase = "backward"
            self._scaler.scale(loss).backward()


@functools.cache
def _meshes():
    ranks = dist.get_world_size()
    hybrid = init_device_mesh("cpu", (2, ranks // 2), mesh_dim_names=("replicate", "shard"))
    return init_device_mesh("cpu", (ranks,)), hybrid
