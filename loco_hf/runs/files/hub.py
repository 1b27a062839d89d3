"""Access to the Hugging Face Hub, with errors that give the cause and a fix in one line.

This module does not import torch.
"""

import errno
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.files import libraries


class HubError(LoCoError):
    """This machine cannot get something from the Hub, although the recipe that names it may be right."""


def is_hub_id(name: str) -> bool:
    """Return whether `name` has the form of a Hub id, such as "gpt2" or "openai/gsm8k"."""
    return re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name) is not None


def check_reachable(name: str, revision: str | None, filename: str, option: str) -> None:
    """Raise an error unless the model `name` is a folder, is cached, or can be downloaded.

    It asks for `filename` once, so it fails at once where the Hub's client would retry. The error tells the
    user to change `option`.
    """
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


def load_dataset(
    path: str, name: str | None, revision: str | None, split: str, streaming: bool, peek: bool = False
) -> Any:
    """Load one split of a Hub data set, and explain a failure in one line.

    With `peek` only the first rows are wanted, so the split is streamed if it can be. `datasets` streams no
    slice such as `train[:5]`, so the whole split is streamed and cut here.
    """
    libraries.require(f"{path} is no local file, and the Hub", "datasets")
    import datasets

    if peek:  # Neither a further split nor an end that is not a row's number changes the first rows.
        split = re.sub(r"\[0?%?:(-\d+|-?\d+%)\].*", "", split.partition("+")[0].strip())
    rows = re.fullmatch(r"([\w.]+)\[(\d*):(\d*)\]", split)
    streaming = streaming or (peek and (bool(rows) or "[" not in split))
    try:
        if not (streaming and rows):
            return datasets.load_dataset(path, name, revision=revision, split=split, streaming=streaming)
        stream = datasets.load_dataset(path, name, revision=revision, split=rows[1], streaming=True)
        return (stream.take(int(rows[3])) if rows[3] else stream).skip(int(rows[2] or 0))
    except Exception as error:
        if type(error) is ValueError:  # An unknown split or configuration; the message lists the right ones.
            raise LoCoError(f"{path}: {' '.join(str(error).split())}") from None
        raise _explain(error, path, "--data") from None


def rows_of(dataset: Iterable[dict[str, Any]], path: str) -> Iterator[dict[str, Any]]:
    """Yield the rows of a Hub data set, and explain a failure in one line.

    A streamed data set downloads as it is read, so reading can fail in the same ways as loading.
    """
    try:
        yield from dataset
    except Exception as error:
        raise _explain(error, path, "--data") from None


def _explain(error: BaseException, name: str, option: str) -> HubError:
    from huggingface_hub import errors

    # The libraries wrap a failure several times over, and the outer ones often name the wrong cause.
    chain = [error]
    while (cause := chain[-1].__cause__ or chain[-1].__context__) and cause not in chain:
        if chain[-1].__cause__ is None and not isinstance(chain[-1], FileNotFoundError):
            break
        chain.append(cause)
    kinds = tuple(kind.__name__ for each in chain for kind in type(each).__mro__)
    numbers = {getattr(each, "errno", None) for each in chain}
    answers = (getattr(getattr(each, "response", None), "status_code", None) for each in chain)
    status = next(filter(None, answers), 0)
    said = " ".join(map(str, chain))
    cause_text = f"{type(chain[-1]).__name__}: {' '.join(str(chain[-1]).split())[:300]}"
    local = f"give a local copy with {option} PATH"

    if numbers & {errno.ENOSPC, errno.EDQUOT} or re.search("Not enough disk space|No space left", said):
        remedy = f"The disk has no room for {name} ({cause_text}): free some, or move HF_HOME to a larger one"
    elif numbers & {errno.EACCES, errno.EROFS}:
        remedy = f"Cannot keep {name} on disk ({cause_text}): set HF_HOME to a writable folder"
    elif status == 429:
        remedy = (
            f"The Hub limits the rate of requests for {name} (429): wait, run `hf auth login`, or {local}"
        )
    elif "scripts are no longer supported" in said:
        remedy = (
            f"{name} needs a loading script, which datasets no longer runs: "
            f"try --data.revision refs/convert/parquet, or {local}"
        )
    elif errors.GatedRepoError.__name__ in kinds or "gated dataset" in said:
        remedy = f"{name} is gated: accept its terms on its Hub page and run `hf auth login`, or {local}"
    elif errors.RevisionNotFoundError.__name__ in kinds:
        remedy = f"{name} has no such revision. Check the recipe's revision"
    elif errors.RepositoryNotFoundError.__name__ in kinds or "DatasetNotFoundError" in kinds:
        remedy = f"{name} is neither here nor on the Hub: check the name, or `hf auth login` if private"
    elif status >= 500:
        remedy = f"The Hub answered {status} for {name}: try later, check the network's proxy, or {local}"
    elif {"ConnectionError", "TimeoutError", "TransportError", "Timeout", "gaierror"} & set(kinds):
        remedy = (
            f"Cannot get {name} from the Hub ({type(chain[-1]).__name__}): "
            f"check the network and HF_HUB_OFFLINE, or {local}"
        )
    else:
        remedy = f"Cannot load {name} ({cause_text}). If that cannot be fixed, {local}"
    return HubError(remedy + ".")
