"""The upload of a finished run to the Hub, for `--push_to_hub`."""

import os
from pathlib import Path
from typing import Any

import huggingface_hub

from loco_hf.errors import LoCoError

# As in the Trainer's own uploads. `hub_strategy` decides whether it uploads checkpoints on the way.
_LEFT_OUT = ["_*", "checkpoint-*"]


def push_run(trainer: Any) -> str:
    """Upload the output folder with a model card, and return the repository's name. Only rank 0 calls this.

    The Trainer's own final upload would save the model a second time, and before `run.json` exists.
    """
    folder, repository = trainer.args.output_dir, trainer.hub_model_id
    try:
        trainer.create_model_card(model_name=repository.split("/")[-1])
        _drop_local_base_model(Path(folder, "README.md"))
        huggingface_hub.upload_folder(
            repo_id=repository,
            folder_path=folder,
            commit_message="End of training",
            token=trainer.args.hub_token,
            revision=trainer.args.hub_revision,
            ignore_patterns=_LEFT_OUT,
        )
    except Exception as error:  # The Hub's client raises the types of its HTTP library too.
        raise LoCoError(
            f"The run is saved in {folder}, but could not be pushed to {repository}: "
            f"{' '.join(str(error).split())[:400]} `hf upload` can send the folder later."
        ) from error
    return repository


def _drop_local_base_model(path: Path) -> None:
    """Remove a folder that peft has named as the card's base model, since the Hub takes only its own ids."""
    card = huggingface_hub.ModelCard.load(path)
    if isinstance(card.data.base_model, str) and os.path.isdir(card.data.base_model):
        card.data.base_model = None
        card.save(path)
