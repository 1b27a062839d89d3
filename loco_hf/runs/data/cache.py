"""Tokenized rows on disk, in the cache of `datasets`. Ranks map the same files, so they share the memory."""

import contextlib
import dataclasses
import hashlib
import json
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from loco_hf.errors import LoCoError
from loco_hf.runs.data.chat import PLAIN_CHAT_TEMPLATE
from loco_hf.runs.data.sources import Source
from loco_hf.runs.data.tally import Tally
from loco_hf.runs.data.tokens import NO_ANSWER, encode, uses_plain_template
from loco_hf.runs.files import libraries, text

_SECONDS_BETWEEN_LINES = 30


class Table(NamedTuple):
    sequences: Any
    fits: list[int]
    tally: Tally


def cached_folder(source: Source, tokenizer: Any, say: Callable[[str], None]) -> str | None:
    """The folder for `open_table`. The rows are read only if it is not there yet.

    There is none for the built-in text, nor for local files without `datasets`: those are tokenized in memory.
    """
    if not source.on_hub and not (source.files and libraries.installed("datasets")):
        return None
    libraries.require(f"Reading {source.path}", "datasets")
    import datasets

    def sequences() -> Iterator[dict[str, Any]]:
        say(f"Tokenizing {source.name}; later runs find it in the cache.")
        if source.files:
            source.check()
        tally, said = Tally(), time.monotonic()
        for count, sequence in enumerate(encode(source, tokenizer, tally)):
            if time.monotonic() - said > _SECONDS_BETWEEN_LINES:
                said = time.monotonic()
                say(f"  {count:,} sequences so far")
            yield sequence | {"tally": None}
        # As the last row, so that the tokens are never cached without it.
        yield {
            "input_ids": [],
            "labels": [],
            "fit": NO_ANSWER,
            "tally": json.dumps(dataclasses.asdict(tally)),
        }

    ids = datasets.List(datasets.Value("int32"))
    columns = {
        "input_ids": ids,
        "labels": ids,
        "fit": datasets.Value("int8"),
        "tally": datasets.Value("string"),
    }
    fingerprint = _fingerprint(source, tokenizer)
    try:
        with _without_bars(datasets):
            table = datasets.Dataset.from_generator(
                sequences, datasets.Features(columns), fingerprint=fingerprint
            )
    except (datasets.exceptions.DatasetGenerationError, OSError) as error:
        cause = error.__cause__ or error
        if isinstance(cause, LoCoError):
            raise cause from None
        if isinstance(cause, OSError):
            raise LoCoError(
                f"Cannot keep the tokens in {datasets.config.HF_DATASETS_CACHE} ({cause}). "
                "Set HF_DATASETS_CACHE to a writable folder with room."
            ) from None
        raise
    return str(Path(table.cache_files[0]["filename"]).absolute().parent)


def open_table(folder: str | None, source: Source, tokenizer: Any) -> Table:
    if folder is None:
        tally = Tally()
        sequences = list(encode(source, tokenizer, tally))
        return Table(sequences, [sequence["fit"] for sequence in sequences], tally)

    import datasets

    files = sorted(map(str, Path(folder).glob("*.arrow")))
    table = datasets.concatenate_datasets([datasets.Dataset.from_file(file) for file in files])
    return Table(table, table.data.column("fit").to_pylist()[:-1], Tally(**json.loads(table[-1]["tally"])))


@contextlib.contextmanager
def _without_bars(datasets: Any) -> Iterator[None]:
    """Its bar calls every split `train`, and knows no total."""
    shown = not datasets.are_progress_bars_disabled()
    if shown:
        datasets.disable_progress_bars()
    try:
        yield
    finally:
        if shown:
            datasets.enable_progress_bars()


def _fingerprint(source: Source, tokenizer: Any) -> str:
    """Covers all that the tokens depend on, this code included."""
    spec = dataclasses.replace(source.spec, path="", eval_path=None, eval_split=None, eval_size=None)
    code = [path.read_bytes() for path in (*sorted(Path(__file__).parent.rglob("*.py")), Path(text.__file__))]
    template = PLAIN_CHAT_TEMPLATE if uses_plain_template(source.spec, tokenizer) else tokenizer.chat_template
    vocabulary = (tokenizer.backend_tokenizer.to_str(), tokenizer.special_tokens_map, template)
    return hashlib.sha256(repr((source.content_id(), spec, code, vocabulary)).encode()).hexdigest()[:32]
