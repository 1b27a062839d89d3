"""Recovery under the Transformers Trainer.

The Trainer is handed a checkpoint that holds only its `trainer_state.json`, from which it resumes its counts, its
callbacks and its logs, and skips data, as usual. The weights and the optimizer would be pickles in such a folder, so
those loads are left out, and the snapshot is restored when training begins.
"""

from loco_hf.elastic.trainer.recovery import TrainerRecovery

__all__ = ["TrainerRecovery"]
