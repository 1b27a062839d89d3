"""The LoCo settings that `loco plan` compares, and the loss that each was measured to cost.

The figures are those of docs/measurements/loss.md and local-steps.md, which give the method.
"""

from dataclasses import dataclass, field

from loco_hf.config import LoCoConfig
from loco_hf.runs.cost.job import Job

MEASURED_ON = "a tiny model trained from scratch"
# The name under which JSON output lists training without LoCo.
WITHOUT_LOCO = "stock"
# Resharding decides when weights are gathered and changes no value, so one measurement covers both kinds.
_MEASURED_WRAPPERS = {"full": "FSDP2", "no-reshard": "FSDP2", "hsdp": "HSDP", "ddp": "DDP"}


@dataclass(frozen=True)
class Loss:
    """The change in held-out loss against 16-bit training, in percent: the mean over the seeds, and their range."""

    mean_percent: float
    lowest_percent: float
    highest_percent: float

    def __str__(self) -> str:
        return f"{self.mean_percent:+.2f}% ({self.lowest_percent:+.2f}% to {self.highest_percent:+.2f}%)"


@dataclass(frozen=True)
class Mode:
    """One way to set LoCo, with its measured loss under each wrapper. A `config` of None leaves LoCo off."""

    config: LoCoConfig | None
    losses: dict[str, Loss] = field(default_factory=dict)

    def applies_to(self, job: Job) -> bool:
        """Return whether this mode can be used with the job's sharding."""
        if self.config is None:
            return True
        return not self.config.weight_bits if job.replicated else self.config.local_steps is None

    def loss_under(self, sharding: str) -> Loss | None:
        """Return the loss that was measured under `sharding`, or None if there is no such measurement."""
        return self.losses.get(_MEASURED_WRAPPERS.get(sharding, ""))


# The modes that exchange every step's gradient.
MODES = {
    WITHOUT_LOCO: Mode(None),
    "default": Mode(
        LoCoConfig(),
        {"FSDP2": Loss(0.04, -0.03, 0.11), "HSDP": Loss(-0.01, -0.06, 0.01), "DDP": Loss(0.03, -0.19, 0.16)},
    ),
    "weight_bits=8": Mode(LoCoConfig(weight_bits=8), {"FSDP2": Loss(0.05, 0.00, 0.09)}),
    "weight_bits=4": Mode(LoCoConfig(weight_bits=4), {"FSDP2": Loss(0.00, -0.12, 0.06)}),
    "bits=2": Mode(LoCoConfig(bits=2), {"FSDP2": Loss(0.98, 0.85, 1.16)}),
    "bits=1": Mode(LoCoConfig(bits=1), {"FSDP2": Loss(3.29, 3.14, 3.43)}),
}
LOCAL_STEPS = Mode(LoCoConfig(local_steps=16), {"DDP": Loss(1.65, 1.34, 1.82)})
# How many times as many steps LOCAL_STEPS took as synchronous training, for the same loss on four nodes.
STEPS_FOR_EQUAL_LOSS = 1.11
ALL_MODES = MODES | {"local_steps=16": LOCAL_STEPS}
