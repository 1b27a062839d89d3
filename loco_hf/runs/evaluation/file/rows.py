"""The rows to score, read and tokenized exactly as training reads them."""

import dataclasses
import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.data.sources import Source, find_sources
from loco_hf.runs.data.tally import BadRow, Tally
from loco_hf.runs.data.tokens import IGNORED, NO_ANSWER, TRUNCATED, encode, features
from loco_hf.runs.export.origin import Origin
from loco_hf.runs.recipe.schema import DataSpec

_COLUMNS = ("messages_column", "prompt_column", "completion_column", "text_column")
# The settings that say how a row is written for the model. The others say where the rows are.
_FORMAT = ("max_length", "prompt_template", "chat_template", *_COLUMNS)


@dataclass(frozen=True)
class Row:
    """One sequence to score.

    Args:
        input_ids: Its tokens.
        labels: The tokens that are in the loss, and `IGNORED` in place of the others.
        answers: The start and end of each whole answer, with its stop token. Plain text has none.
    """

    input_ids: list[int]
    labels: list[int]
    answers: list[tuple[int, int]]


def training_spec(origin: Origin | None) -> DataSpec | None:
    """Return the `data` section with which a run was trained, with paths that work from here."""
    settings = origin.recipe.get("data") if origin else None
    if not (origin and isinstance(settings, dict)):
        return None
    paths: dict[str, Any] = {
        key: origin.locate(str(settings[key])) for key in ("path", "eval_path") if settings.get(key)
    }
    try:
        return DataSpec(**settings | paths)
    except TypeError as error:
        raise LoCoError(
            f"The `data` section of the recipe in {origin.folder} is damaged ({error})."
        ) from None


def find_rows(path: Path, trained: DataSpec | None, settings: dict[str, Any]) -> Source:
    """Return the rows at `path`, to be written in the format of the `trained` data, changed by `settings`.

    Of a folder or a Hub data set that has a held-out split, that split is taken.
    """
    kept = list(_FORMAT) if trained else []
    if trained and path.resolve() in [
        Path(name).resolve() for name in (trained.path, trained.eval_path) if name
    ]:
        kept += ["encoding"] if path.is_file() else ["encoding", "name", "revision", "split", "eval_split"]
    spec = DataSpec(str(path), **{name: getattr(trained, name) for name in kept})
    any_columns = dataclasses.replace(spec, **dict.fromkeys(_COLUMNS))  # type: ignore[arg-type]
    if not settings.keys() & _COLUMNS and spec != any_columns:
        try:
            return _checked_source(spec, settings)
        except BadRow:
            raise
        except LoCoError:
            pass  # This file may have the usual columns, where the run's data had its own.
    return _checked_source(any_columns, settings)


def _checked_source(spec: DataSpec, settings: dict[str, Any]) -> Source:
    training, held_out = find_sources(dataclasses.replace(spec, **settings))
    source = training if held_out is None or "split" in settings else held_out
    if source.files:
        next(source.examples())
    return source


def read_rows(source: Source, tokenizer: Any, limit: int | None) -> tuple[list[Row], list[str]]:
    """Tokenize the first `limit` rows. Return them, and a note on each thing that was left out or cut."""
    rows, tally, fits = [], Tally(), []
    for sequence in encode(dataclasses.replace(source, peek=bool(limit)), tokenizer, tally):
        fits.append(sequence["fit"])
        if sequence["fit"] == NO_ANSWER:
            continue
        given = features(sequence)
        answers = _answers(given["labels"]) if sequence["labels"] else []
        if sequence["fit"] == TRUNCATED:
            answers = [(start, end) for start, end in answers if end < len(given["labels"])]
        rows.append(Row(given["input_ids"], given["labels"], answers))
        if len(rows) == limit:
            break
    length = f"{source.spec.max_length:,} tokens (--data.max_length)"
    if not rows:
        raise LoCoError(f"No answer in {source.name} begins within {length}.")
    notes = []
    if count := fits.count(TRUNCATED):
        notes.append(f"rows cut to {length}, whose cut answer counts only in the loss: {count:,}")
    if count := fits.count(NO_ANSWER):
        notes.append(f"rows left out, as no answer begins within {length}: {count:,}")
    return rows, [*notes, *tally.notes()]


def _answers(labels: list[int]) -> list[tuple[int, int]]:
    """Return the start and end of each unbroken stretch of tokens that are in the loss."""
    stretches = itertools.groupby(range(len(labels)), key=lambda index: labels[index] != IGNORED)
    places = (list(indices) for in_loss, indices in stretches if in_loss)
    return [(indices[0], indices[-1] + 1) for indices in places]
