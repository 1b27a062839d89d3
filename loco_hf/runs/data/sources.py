"""Where a recipe's rows come from: local files, the Hub, or Python's own reference. Imports no torch."""

import hashlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.data.examples import Example, read_examples
from loco_hf.runs.data.rows import Row, find_files, held_out_split, is_local, read_rows
from loco_hf.runs.files import hub
from loco_hf.runs.recipe.schema import BUILTIN_TEXT, DataSpec


@dataclass(frozen=True)
class Source:
    """One split of the data. It is local if it has `files`."""

    spec: DataSpec
    path: str
    split: str
    files: tuple[Path, ...] = ()

    @property
    def on_hub(self) -> bool:
        return not self.files and self.path != BUILTIN_TEXT

    def rows(self) -> Iterator[Row]:
        if self.files:
            for file in self.files:
                yield from read_rows(file, self.spec.encoding)
        elif self.on_hub:
            for number, values in enumerate(self._hub_dataset(), start=1):
                yield Row(f"{self.path} ({self.split}), row {number}", values)
        else:
            from pydoc_data.topics import topics

            yield from (Row(f"{BUILTIN_TEXT}, {name}", {"text": text}) for name, text in topics.items())

    def examples(self) -> Iterator[Example]:
        examples = read_examples(self.rows(), self.spec)
        first = next(examples, None)
        if first is None:
            raise LoCoError(f"{', '.join(map(str, self.files)) or self.path} has no rows to train on.")
        if self.spec.streaming and first.kind != "text":
            raise LoCoError(f"{first.origin}: only plain text can be streamed. Use --data.streaming false.")
        return itertools.chain([first], examples)

    def content_id(self) -> str:
        """Changes whenever the rows do, so that a cache of them is never stale."""
        if self.on_hub:
            dataset = self._hub_dataset()
            return repr((dataset.cache_files, self.path, self.split, len(dataset)))
        digests = []
        for path in self.files:
            with open(path, "rb") as file:
                digests.append(path.suffix + hashlib.file_digest(file, "sha256").hexdigest())
        return repr(digests)

    def _hub_dataset(self) -> Any:
        spec = self.spec
        name, revision = (spec.name, spec.revision) if self.path == spec.path else (None, None)
        return hub.load_dataset(self.path, name, revision, self.split, spec.streaming)


def find_sources(spec: DataSpec) -> tuple[Source, Source | None]:
    """The training rows, and the held-out ones if they are kept apart."""
    train = _source(spec, spec.path, spec.split, spec.split)
    if spec.eval_size == 0:
        return train, None
    if spec.eval_path:
        split = spec.eval_split or held_out_split(spec.eval_path)
        return train, _source(spec, spec.eval_path, split or "test", split)
    split = spec.eval_split or held_out_split(spec.path)
    if split is None:
        return train, None
    held_out = _source(spec, spec.path, split, split)
    if set(held_out.files) & set(train.files):
        raise LoCoError(f"{spec.path} has no separate split `{split}`. Name its file with --data.eval_path.")
    return train, held_out


def check_local_rows(spec: DataSpec) -> None:
    """Read every local row once, so that a bad one stops the run before it starts."""
    for source in find_sources(spec):
        if source and source.files:
            for _ in source.examples():
                pass


def _source(spec: DataSpec, path: str, hub_split: str, file_split: str | None) -> Source:
    files = find_files(path, file_split) if path != BUILTIN_TEXT and is_local(path) else []
    return Source(spec, path, hub_split, tuple(files))
