"""The modes that can be advised, from the gentlest, and the loss that each was measured to cost."""

from dataclasses import dataclass

from loco_hf.config import LoCoConfig

MEASURED_ON = "a tiny model trained from scratch"


@dataclass(frozen=True)
class Loss:
    """The change in held-out loss against 16-bit, in percent: the mean over the seeds, and their range."""

    mean_percent: float
    lowest_percent: float
    highest_percent: float

    def __str__(self) -> str:
        return f"{self.mean_percent:+.2f}% ({self.lowest_percent:+.2f}% to {self.highest_percent:+.2f}%)"


@dataclass(frozen=True)
class Mode:
    config: LoCoConfig | None
    loss: Loss | None


# The losses are those of docs/measurements/loss.md, which has the method.
MODES = {
    "stock": Mode(None, None),
    "default": Mode(LoCoConfig(), Loss(0.12, -0.05, 0.35)),
    "weight_bits=8": Mode(LoCoConfig(weight_bits=8), Loss(0.14, -0.05, 0.35)),
    "weight_bits=4": Mode(LoCoConfig(weight_bits=4), Loss(0.05, -0.02, 0.15)),
    "bits=2": Mode(LoCoConfig(bits=2), Loss(0.70, 0.48, 0.85)),
    "bits=1": Mode(LoCoConfig(bits=1), Loss(3.29, 3.14, 3.43)),
}


@dataclass(frozen=True)
class LocalMode:
    config: LoCoConfig
    loss_percent: float
    """Above synchronous training's, after as many steps on four nodes."""
    steps_for_equal_loss: float
    """Over synchronous training's, on four nodes."""


# From docs/measurements/local-steps.md.
LOCAL_STEPS = LocalMode(LoCoConfig(local_steps=16), 1.8, 1.11)
