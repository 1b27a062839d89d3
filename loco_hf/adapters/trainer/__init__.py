"""All that LoCo needs from the Transformers Trainer, and the safeguards that it adds to its checkpoints."""

from loco_hf.adapters.trainer.running import RunningTrainer, move_callback_to_front
from loco_hf.adapters.trainer.safeguards import protect_checkpoints, protect_trainers
from loco_hf.adapters.trainer.secrets import hide_secrets, without_secrets

__all__ = [
    "RunningTrainer",
    "hide_secrets",
    "move_callback_to_front",
    "protect_checkpoints",
    "protect_trainers",
    "without_secrets",
]
