"""Reaching the Hugging Face Hub, with a one-line remedy when it cannot be reached. Imports no torch."""

import os
import re
from typing import Any

from loco_hf.errors import LoCoError


class HubError(LoCoError):
    """The recipe may be right, but this machine cannot get what it names."""


def is_hub_id(name: str) -> bool:
    """Whether `name` has the form of one, as in "gpt2" or "openai/gsm8k"."""
    return re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) is not None


def check_reachable(name: str, revision: str | None, filename: str, option: str) -> None:
    """Fail at once, without the Hub client's retries, unless `name` is a folder, cached or downloadable."""
    if os.path.isdir(name):
        return
    if os.path.exists(name) or not is_hub_id(name):
        raise LoCoError(f"{name} is not a folder. Give {option} a Hub id, or a folder from save_pretrained.")
    import huggingface_hub
    from huggingface_hub import errors

    try:
        if not isinstance(huggingface_hub.try_to_load_from_cache(name, filename, revision=revision), str):
            huggingface_hub.get_hf_file_metadata(
                huggingface_hub.hf_hub_url(name, filename, revision=revision)
            )
    except errors.EntryNotFoundError:
        return  # The repository is there, and may keep this under another name.
    except Exception as error:
        raise _explain(error, name, option) from None


def load_dataset(path: str, name: str | None, revision: str | None, split: str, streaming: bool) -> Any:
    try:
        import datasets
    except ImportError:
        raise LoCoError(
            f"{path} is no local file, and the Hub needs datasets: pip install datasets"
        ) from None
    try:
        return datasets.load_dataset(path, name, revision=revision, split=split, streaming=streaming)
    except ValueError as error:  # An unknown split or configuration; the message lists the right ones.
        raise LoCoError(f"{path}: {' '.join(str(error).split())}") from None
    except Exception as error:
        raise _explain(error, path, "--data") from None


def _explain(error: Exception, name: str, option: str) -> HubError:
    from huggingface_hub import errors

    local = f"give a local copy with {option} PATH"
    if isinstance(error, errors.GatedRepoError) or "gated dataset" in str(error):
        return HubError(
            f"{name} is gated: accept its terms on its Hub page and run `hf auth login`, or {local}."
        )
    if isinstance(error, errors.RevisionNotFoundError):
        return HubError(f"{name} has no such revision. Check the recipe's revision.")
    if isinstance(error, errors.RepositoryNotFoundError | FileNotFoundError):
        return HubError(
            f"{name} is neither here nor on the Hub: check the name, or `hf auth login` if private."
        )
    return HubError(
        f"Cannot get {name} from the Hub ({type(error).__name__}): "
        f"check the network and HF_HUB_OFFLINE, or {local}."
    )
