"""The final save, and checks before the first step for whatever would make it fail."""

import os
import shutil
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import psutil
import torch
from transformers import Trainer, TrainerCallback

from loco_hf.comm import world
from loco_hf.errors import LoCoError
from loco_hf.runs.recipe.recipe import Recipe
from loco_hf.runs.training import output
from loco_hf.runs.training.record import RunRecord, StoppedRun, write_record


def keep_generation_settings(model: Any) -> None:
    """Let the model's generation settings be saved as they were published.

    Transformers loads a `temperature` without `do_sample`, and then refuses to save it. Setting the one or
    dropping the other would change what the model writes, here or in an inference server.
    """
    if (settings := getattr(model, "generation_config", None)) is None:
        return
    kind = type(settings)

    def validate(self: Any, strict: bool = False, **options: Any) -> None:
        kind.validate(self, **options)

    settings.__class__ = type(kind.__name__, (kind,), {"validate": validate})


def check_can_save(recipe: Recipe, model: Any, tokenizer: Any, arguments: Any) -> None:
    """Raise an error if the trained model could not be saved, or would not fit the disk or the memory.

    It saves everything except the bulk of the weights into a folder that is then deleted.
    """
    with output.scratch_folder(recipe.output_dir) as folder:
        try:
            # An adapter is small enough to save whole.
            weights = None if recipe.lora else {} if arguments.fsdp else _shared_weights(model)
            model.save_pretrained(folder, state_dict=weights)
            tokenizer.save_pretrained(folder)
            torch.save(arguments, folder / "training_args.bin")
        except Exception as error:
            cause = " ".join(str(error).split())[:400]
            raise LoCoError(
                f"The trained model could not be saved, so training does not start: {cause}"
            ) from error
        needed, free = _saved_bytes(model), _free_bytes(folder)
    if needed > free + output.replaced_bytes(recipe):
        raise LoCoError(
            f"The trained model takes {_gigabytes(needed)}, and the disk of {recipe.output_dir} has "
            f"{_gigabytes(free)} free. Make room, or use another --output_dir."
        )
    memory = psutil.virtual_memory().total + psutil.swap_memory().total
    if arguments.fsdp and needed > memory:
        raise LoCoError(
            f"The final save gathers {_gigabytes(needed)} of weights on rank 0, whose machine has "
            f"{_gigabytes(memory)} of memory. Put rank 0 on a larger one."
        )


class RoomForCheckpoints(TrainerCallback):
    """A callback that warns if the checkpoints are likely to fill the disk.

    Under local steps, each of the `replica_groups` saves its own weights and optimizer state.
    """

    def __init__(self, model: Any, say: Callable[[str], None], replica_groups: int = 0) -> None:
        self.say, self.final, self.replica_groups = say, _saved_bytes(model), replica_groups
        self.trained = sum(4 * p.numel() for p in model.parameters() if p.requires_grad)

    def on_train_begin(self, args: Any, state: Any, control: Any, **_: Any) -> None:
        """Compare the free space with the checkpoints, whose number is known only now."""
        if args.save_strategy == "no" or not state.is_world_process_zero:
            return
        left = state.max_steps - state.global_step
        count = -(-left // state.save_steps) if args.save_strategy == "steps" else state.num_train_epochs
        # An old one is deleted only after the new one is written.
        count = min(count, args.save_total_limit + 1) if args.save_total_limit else count
        moments = 0 if args.save_only_model or "adam" not in args.optim else 2 * self.trained
        # A replica group also saves the weights from which its round began, and the outer momentum.
        local = 0 if args.save_only_model else self.replica_groups * (moments + 3 * self.trained)
        needed, free = self.final + count * (self.final + moments + local), _free_bytes(Path(args.output_dir))
        if needed > free:
            self.say(
                f"Warning: {count} checkpoints and the final model take about {_gigabytes(needed)}, and the "
                f"disk has {_gigabytes(free)} free. Make room, or lower --save_total_limit."
            )


def save_model(trainer: Trainer) -> None:
    """Write the final model whole, without pushing it to the Hub. All ranks must call this together."""
    if trainer.is_fsdp_enabled:
        # With sharded checkpoints, `save_model` would write nothing and say nothing.
        trainer.accelerator.state.fsdp_plugin.set_state_dict_type("FULL_STATE_DICT")
        # Only rank 0 is given the gathered weights, so other nodes would save an empty model.
        trainer.args.save_on_each_node = False
    trainer.save_model(_internal_call=True)


def save_record(trainer: Trainer, record: RunRecord | StoppedRun) -> None:
    """Write the Trainer's state, and then the file that says how the run ended. All ranks must call this."""
    if trainer.args.should_save:
        trainer.state.save_to_json(os.path.join(str(trainer.args.output_dir), output.STATE_NAME))
        write_record(record, str(trainer.args.output_dir))
    world.barrier()


def _shared_weights(model: Any) -> dict[str, torch.Tensor]:
    """Return a one-element stand-in for each weight that has several names.

    Saving these shows a tie that the model does not declare, which `save_pretrained` refuses.
    """
    names = defaultdict(list)
    for name, parameter in model.named_parameters(remove_duplicate=False):
        names[parameter].append(name)
    stand_ins = [(torch.zeros(1, 1), tied) for tied in names.values() if len(tied) > 1]
    return {name: stand_in for stand_in, tied in stand_ins for name in tied}


def _saved_bytes(model: Any) -> int:
    saved = (p for p in model.parameters() if p.requires_grad or not hasattr(model, "peft_config"))
    return sum(p.numel() * p.element_size() for p in saved)


def _free_bytes(folder: Path) -> float:
    usage = shutil.disk_usage(folder)
    return usage.free if usage.total else float("inf")  # Mounted buckets report no size.


def _gigabytes(count: float) -> str:
    return f"{count / 1e9:,.3g} GB" if count < 1e12 else f"{count / 1e9:,.0f} GB"
