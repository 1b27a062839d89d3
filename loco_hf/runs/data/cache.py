"""Tokenized rows on disk, in the cache folder of `datasets`. Ranks map the same file, so they share its memory."""

import array
import dataclasses
import hashlib
import itertools
import json
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from loco_hf.errors import LoCoError
from loco_hf.runs.data.chat.template import replacement_template
from loco_hf.runs.data.sources import Source
from loco_hf.runs.data.tally import Tally
from loco_hf.runs.data.tokens import Sequence, encode
from loco_hf.runs.files import libraries, text

_SECONDS_BETWEEN_LINES = 30
_ROWS_PER_BATCH = 256
_SEQUENCES_NAME, _TALLY_NAME = "sequences.arrow", "tally.json"


class Table(NamedTuple):
    """The sequences of one split, how each fits into `max_length`, and what became of its rows."""

    sequences: Any
    fits: list[int]
    tally: Tally


def cached_folder(source: Source, tokenizer: Any, say: Callable[[str], None]) -> str | None:
    """Return the folder of a source's tokens for `open_table`, after writing it if it is not there yet.

    There is none for the built-in text, nor for local files without `datasets`. Those are tokenized in memory.
    """
    if not source.on_hub and not (source.files and libraries.installed("datasets")):
        return None
    libraries.require(f"Reading {source.path}", "datasets")
    import datasets
    import filelock

    root = Path(os.path.expanduser(datasets.config.HF_DATASETS_CACHE)).absolute()
    folder = root / "loco_hf" / _fingerprint(source, tokenizer)
    try:
        if not (folder / _TALLY_NAME).exists():
            folder.mkdir(parents=True, exist_ok=True)
            # Another run, or another node on the same disk, may be writing the same tokens.
            with filelock.FileLock(folder / "lock"):
                if not (folder / _TALLY_NAME).exists():
                    _write_table(folder, source, tokenizer, say)
    except OSError as error:
        raise LoCoError(
            f"Cannot keep the tokens in {root} ({error}). Set HF_DATASETS_CACHE to a writable folder with room."
        ) from None
    return str(folder)


def open_table(folder: str | None, source: Source, tokenizer: Any) -> Table:
    """Open the folder that `cached_folder` returned, or tokenize the source in memory if there is none."""
    if folder is None:
        tally = Tally()
        sequences = list(_with_digest(source, tokenizer, tally))
        return Table(sequences, [sequence["fit"] for sequence in sequences], tally)

    import datasets

    table = datasets.Dataset.from_file(str(Path(folder, _SEQUENCES_NAME)))
    tally = Tally(**json.loads(Path(folder, _TALLY_NAME).read_bytes()))
    return Table(table, table.data.column("fit").to_pylist(), tally)


def _write_table(folder: Path, source: Source, tokenizer: Any, say: Callable[[str], None]) -> None:
    """Write the sequences, and last of all the tally, which marks the folder as complete."""
    import pyarrow as pa

    say(f"Tokenizing {source.name}; later runs find it in the cache.")
    if source.files:
        source.check()
    ids = pa.list_(pa.int32())
    schema = pa.schema({"input_ids": ids, "labels": ids, "fit": pa.int8()})
    tally, count, said = Tally(), 0, time.monotonic()
    sequences = _with_digest(source, tokenizer, tally)
    try:
        with open(folder / _SEQUENCES_NAME, "wb") as file, pa.ipc.new_stream(file, schema) as writer:
            while batch := list(itertools.islice(sequences, _ROWS_PER_BATCH)):
                writer.write_batch(pa.RecordBatch.from_pylist(batch, schema))
                count += len(batch)
                if time.monotonic() - said > _SECONDS_BETWEEN_LINES:
                    said = time.monotonic()
                    say(f"  {count:,} sequences so far")
    except BaseException:
        (folder / _SEQUENCES_NAME).unlink(missing_ok=True)
        raise
    partial = folder / f"{_TALLY_NAME}.partial"
    partial.write_text(json.dumps(dataclasses.asdict(tally)), encoding="utf-8")
    partial.replace(folder / _TALLY_NAME)


def _with_digest(source: Source, tokenizer: Any, tally: Tally) -> Iterator[Sequence]:
    """Yield the sequences of a source, and then store a hash of all their ids and labels in `tally`."""
    digest = hashlib.sha256()
    for sequence in encode(source, tokenizer, tally):
        digest.update(array.array("i", [*sequence["input_ids"], -1, *sequence["labels"], -1]))
        yield sequence
    tally.digest = digest.hexdigest()


def _fingerprint(source: Source, tokenizer: Any) -> str:
    """Hash all that the tokens depend on. That includes this code, so new rules never get old tokens."""
    import transformers

    spec = dataclasses.replace(source.spec, path="", eval_path=None, eval_split=None, eval_size=None)
    code = [path.read_bytes() for path in (*sorted(Path(__file__).parent.rglob("*.py")), Path(text.__file__))]
    template = replacement_template(source.spec, tokenizer) or tokenizer.chat_template
    vocabulary = (tokenizer.backend_tokenizer.to_str(), tokenizer.special_tokens_map, template)
    described = (source.content_id(), spec, code, transformers.__version__, vocabulary)
    return hashlib.sha256(repr(described).encode()).hexdigest()[:32]
