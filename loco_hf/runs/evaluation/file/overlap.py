"""Finding out which of the scored rows are in the run's training data."""

from dataclasses import dataclass, field
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.data.loading import load_data
from loco_hf.runs.data.sources import Source, find_sources
from loco_hf.runs.evaluation.file.rows import Row, training_spec
from loco_hf.runs.export.origin import Origin
from loco_hf.runs.training.output import RESOLVED_NAME

# Reading more training data than this could take longer than the scoring.
MAX_TRAINING_BYTES = 1 << 30


@dataclass(frozen=True)
class Overlap:
    """The indices of the scored rows that are known to be training data, and what to tell the user of it."""

    rows: set[int] = field(default_factory=set)
    caution: str | None = None


def find_overlap(origin: Origin | None, scored: Source, rows: list[Row], tokenizer: Any) -> Overlap:
    """Compare the scored rows with those that the run trained on, which excludes those that it held out.

    Rows are compared by their tokens, so a copy in another file or format is found too.
    """
    spec = training_spec(origin)
    if origin is None or spec is None:
        return Overlap()
    try:
        training = find_sources(spec)[0]
        if obstacle := _obstacle(origin, training, scored):
            return _unknown(obstacle)
        same_files = [file.resolve() for file in scored.files] == [file.resolve() for file in training.files]
        if next(scored.examples()).kind == "text" and not (same_files and _same_blocks(training, scored)):
            return _shared_documents(training, scored)
        if spec.streaming:
            return Overlap()  # A stream is plain text, and these rows are not.
        trained: Any = load_data(spec, tokenizer, seed=0).train  # The seed has no part in what is held out.
    except LoCoError as error:
        return _unknown(f"the training data cannot be read: {str(error).rstrip('.')}")
    length = min(spec.max_length, scored.spec.max_length)
    known = {hash(tuple(trained[index]["input_ids"][:length])) for index in range(len(trained))}
    seen = {index for index, row in enumerate(rows) if hash(tuple(row.input_ids[:length])) in known}
    return Overlap(seen, _caution(len(seen), len(rows), "rows", scored))


def _obstacle(origin: Origin, training: Source, scored: Source) -> str | None:
    """Return why the two cannot be compared, if they cannot."""
    if training.on_hub:
        return f"the training data, {training.path}, is not in a local file"
    if sum(file.stat().st_size for file in training.files) > MAX_TRAINING_BYTES:
        return "the training data is too large to search"
    if any(
        getattr(training.spec, key) != getattr(scored.spec, key)
        for key in ("prompt_template", "chat_template")
    ):
        return "the run was trained with another template"
    started = origin.folder / RESOLVED_NAME
    if started.is_file() and any(file.stat().st_mtime > started.stat().st_mtime for file in training.files):
        return f"the training data, {training.name}, has been written to since"
    return None


def _same_blocks(training: Source, scored: Source) -> bool:
    return not training.spec.streaming and training.spec.max_length == scored.spec.max_length


def _shared_documents(training: Source, scored: Source) -> Overlap:
    """Compare plain text by document, since packing cuts it at other places in another file."""
    known = {hash(example.text) for example in training.examples()}
    found = [hash(example.text) in known for example in scored.examples()]
    return Overlap(caution=_caution(sum(found), len(found), "documents", scored))


def _caution(count: int, total: int, what: str, scored: Source) -> str | None:
    if not count:
        return None
    return (
        f"{count:,} of the {total:,} {what} scored from {scored.name} were trained on, "
        "so their scores say little about new data."
    )


def _unknown(reason: str) -> Overlap:
    return Overlap(caution=f"These rows may have been trained on. That was not checked, since {reason}.")
