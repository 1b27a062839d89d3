"""No file that the Trainer writes holds a secret, and the Trainer can still use it."""

import copy
import pickle
from dataclasses import dataclass
from unittest import mock

import torch
from transformers import Trainer, TrainingArguments

from loco_hf import LoCoCallback
from loco_hf.adapters.trainer import hide_secrets
from tests.training import dataset, tiny_llama, trainer_arguments
from tests.workers import run_ranks

SECRETS = ["made-up-hub-token", "made-up-nested", "made-up-key", "made-up-password", "hf_" + "madeUp" * 6]


@dataclass
class Arguments(TrainingArguments):
    """It has fields like those of TRL's configs."""

    model_init_kwargs: dict | None = None
    server: str | None = None
    eos_token: str | None = None


def arguments_in(folder, **changes):
    nested = {"token": SECRETS[1], "loggers": [{"api_key": SECRETS[2]}], "note": SECRETS[4], "revision": "v2"}
    return Arguments(
        **trainer_arguments("ddp", folder, max_steps=2, save_strategy="steps", save_steps=1, **changes),
        hub_token=SECRETS[0],
        model_init_kwargs=nested,
        server=f"http://me:{SECRETS[3]}@127.0.0.1",
        eos_token="</s>",
    )


def train_and_push(folder):
    """Return the tokens with which the uploads were made. The Hub is a mock."""
    with (
        mock.patch("huggingface_hub.HfApi.create_repo", return_value=mock.Mock(repo_id="me/model")),
        mock.patch("huggingface_hub.HfApi.upload_folder") as upload,
    ):
        arguments = arguments_in(folder / "run", report_to=["tensorboard"], push_to_hub=True)
        trainer = Trainer(tiny_llama(), arguments, train_dataset=dataset())
        trainer.add_callback(LoCoCallback())
        trainer.save_model(folder / "before", _internal_call=True)
        trainer.train()
        trainer.save_model()
    return [str(call.kwargs["token"]) for call in upload.call_args_list]


def test_no_file_holds_a_secret(tmp_path):
    (tokens,) = run_ranks(train_and_push, tmp_path, world=1, join=False)
    assert len(tokens) > 1 and set(tokens) == {SECRETS[0]}
    files = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert [(path, each) for path in files for each in SECRETS if each.encode() in files[path]] == []
    assert any(b'"revision": "v2"' in files[path] for path in files if "tfevents" in path.name)
    pickles = [data for path, data in files.items() if path.name == "training_args.bin"]
    assert len(pickles) == 4 and all(b"</s>" in data and b"loco_hf" not in data for data in pickles)


def pickle_and_copy(folder):
    arguments = arguments_in(folder)
    hide_secrets(arguments)
    torch.save(arguments, folder / "arguments.bin")
    loaded = torch.load(folder / "arguments.bin", weights_only=False)
    assert (loaded.hub_token, loaded.server, loaded.eos_token) == (None, None, "</s>")
    assert loaded.to_dict()["model_init_kwargs"]["revision"] == "v2"
    for copied in (copy.copy(arguments), copy.deepcopy(arguments)):
        copied.seed = 7
        assert copied.hub_token == SECRETS[0] and copied.to_dict()["seed"] == 7
        assert SECRETS[0].encode() not in pickle.dumps(copied)


def test_a_pickle_keeps_the_rest_and_a_copy_keeps_everything(tmp_path):
    run_ranks(pickle_and_copy, tmp_path, world=1, join=False)
