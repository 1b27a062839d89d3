"""The sources of a recipe's rows: local files, the Hub, or Python's language reference.

This module does not import torch.
"""

import functools
import hashlib
import os
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from loco_hf.errors import LoCoError
from loco_hf.runs.data.columns import named_columns
from loco_hf.runs.data.examples import Example, read_examples
from loco_hf.runs.data.formats.parquet_rows import arrow_row
from loco_hf.runs.data.rows import read_rows
from loco_hf.runs.data.splits import Listing, is_local, list_files
from loco_hf.runs.data.tally import BadRow, Row, Tally, listed
from loco_hf.runs.files import hub
from loco_hf.runs.files.text import WrongEncoding
from loco_hf.runs.recipe.schema import BUILTIN_TEXT, DataSpec

# Files up to this size are checked before torch is imported. Larger ones are read only if they are not cached.
QUICK_BYTES = 4 << 20
# Some file systems keep time this coarsely, so a file changed since could change again and keep its stamp.
STAMP_SECONDS = 2.0
# A Hub data set that begins with so many bad rows has the wrong form, and a stream of it would never end.
MOST_BAD_FIRST_ROWS = 1000


@dataclass(frozen=True)
class Source:
    """One split of the data, which can be read any number of times.

    Args:
        spec: The recipe's `data` section.
        path: The path or Hub id of this split.
        split: The split's name on the Hub.
        files: The files, if the data is local.
        name: What to call it in messages.
        notes: Lines for the user about files that were left out.
        peek: Whether only the first rows are wanted, so that a Hub data set is not downloaded whole.
    """

    spec: DataSpec
    path: str
    split: str
    files: tuple[Path, ...] = ()
    name: str = ""
    notes: tuple[str, ...] = ()
    peek: bool = False

    @property
    def on_hub(self) -> bool:
        """Return whether the rows come from the Hub."""
        return not self.files and self.path != BUILTIN_TEXT

    def examples(self, tally: Tally | None = None) -> Iterator[Example]:
        """Yield the rows as examples, and count in `tally` those that are dropped."""
        return self.converted(lambda example: example, tally or Tally())

    def converted(self, convert: Callable[[Example], Any], tally: Tally) -> Iterator[Any]:
        """Yield the result of `convert` for each example.

        Reading a row or converting it may raise `BadRow`. That stops the reading of a local file, while a row from
        the Hub is dropped and counted.
        """
        kept, dropped, first = 0, 0, None

        def refuse(error: BadRow) -> None:
            nonlocal dropped, first
            if not self.on_hub:
                raise error
            dropped, first = dropped + 1, first or error
            tally.count(f"rows dropped as {error.problem}", error.origin)
            if not kept and dropped == MOST_BAD_FIRST_ROWS:
                raise self._nothing_left(first, tally)

        for example in read_examples(self._rows(tally), self.spec, tally, refuse):
            if self.spec.streaming and example.kind != "text":
                raise LoCoError(
                    f"{example.origin}: only plain text can be streamed. Use --data.streaming false."
                )
            try:
                result = convert(example)
            except BadRow as error:
                refuse(error)
                continue
            kept += 1
            yield result
        if not kept:
            raise self._nothing_left(first, tally)

    def check(self) -> None:
        """Read every row to find a bad one, which is far quicker than tokenizing them."""
        for _ in self.examples():
            pass

    def content_id(self) -> str:
        """Return a text that changes whenever the rows do, so that a cache of them is never stale."""
        if self.on_hub:
            dataset = self._hub_dataset
            return repr((dataset.cache_files, self.path, self.split, len(dataset)))
        return repr([_stamp(file) for file in self.files])

    def _nothing_left(self, first: BadRow | None, tally: Tally) -> LoCoError:
        dropped = "; ".join(
            f"{what}: {times:,}" for what, (times, _) in tally.events.items() if "dropped" in what
        )
        cause = (
            f" {first.origin}: {first.problem}." if first else f" It has only {dropped}." if dropped else ""
        )
        remedy = f" {first.remedy}" if first and "--data" in first.remedy else ""
        return LoCoError(
            f"{listed(list(map(str, self.files))) or self.name} has no rows to train on.{cause}{remedy}"
        )

    def _rows(self, tally: Tally) -> Iterator[Row]:
        if self.on_hub:
            for number, values in enumerate(hub.rows_of(self._hub_dataset, self.path), start=1):
                yield arrow_row(f"{self.name}, row {number}", values)
        elif not self.files:
            from pydoc_data.topics import topics

            yield from (Row(f"{BUILTIN_TEXT}, {name}", {"text": text}) for name, text in topics.items())
        named = named_columns(self.spec)
        for file in self.files:
            row = None
            try:
                for row in read_rows(file, self.spec.encoding, tally, named.names if named else ()):
                    yield row
            except WrongEncoding as error:
                raise LoCoError(f"{error} Or name its code page, as in --data.encoding cp1252.") from None
            if row is None:
                tally.count("files without rows", str(file))

    @functools.cached_property
    def _hub_dataset(self) -> Any:
        """Load the Hub data set only once, since each load takes several requests and the Hub limits them."""
        spec = self.spec
        name, revision = (spec.name, spec.revision) if self.path == spec.path else (None, None)
        return hub.load_dataset(self.path, name, revision, self.split, spec.streaming, self.peek)


def find_sources(spec: DataSpec) -> tuple[Source, Source | None]:
    """Return the training data, and the held-out data if it has files or a split of its own."""
    listing = _listing(spec.path)
    _refuse_slice(listing, "split", spec.split)
    files = listing.training(spec.split) if listing else []
    eval_listing = _listing(spec.eval_path) if spec.eval_path else listing
    _refuse_slice(eval_listing, "eval_split", spec.eval_split)
    held_out = None if spec.eval_size == 0 else _held_out(spec, eval_listing, files)
    apart = {file.resolve() for file in held_out.files} if held_out else set()
    notes = []
    if apart and files:
        rest = [file for file in files if file.resolve() not in apart]
        if not rest and not spec.eval_path:
            raise _no_separate_split(spec)
        notes += [] if rest else ["the held-out file is trained on too"]
        files = rest or files
    used = apart | {file.resolve() for file in files}
    for each in {each.path: each for each in (listing, eval_listing) if each}.values():
        notes += [
            f"files skipped ({reason}): {listed(names)}" for reason, names in each.skipped(used).items()
        ]
    return replace(_source(spec, spec.path, spec.split, listing, files), notes=tuple(notes)), held_out


def check_local_rows(spec: DataSpec) -> None:
    """Check the rows of small files at once, and those of files to be streamed before a bad one can end a run."""
    for source in find_sources(spec):
        if source and source.files and (spec.streaming or sum(map(_size, source.files)) <= QUICK_BYTES):
            source.check()


def _held_out(spec: DataSpec, listing: Listing | None, training: list[Path]) -> Source | None:
    path = spec.eval_path or spec.path
    if listing is None:
        wanted = spec.eval_path or spec.eval_split
        return _source(spec, path, spec.eval_split or "test", None, []) if wanted else None
    if spec.eval_path and not listing.is_folder:
        return _source(spec, path, "test", listing, list(listing.splits))
    if spec.eval_split and len(listing.splits) == 1 and not listing.is_folder:
        raise _no_separate_split(spec)
    if spec.eval_split:
        files = listing.named(spec.eval_split) or listing.refuse(spec.eval_split)
    elif split := listing.held_out_split():
        files = [file for file in listing.named(split) if file not in training]
    else:
        files = listing.training("all") if spec.eval_path else []
    return _source(spec, path, spec.eval_split or "test", listing, files) if files else None


def _refuse_slice(listing: Listing | None, key: str, split: str | None) -> None:
    if listing and split and re.search(r"\[.*:.*\]", split):
        raise LoCoError(
            f"`data.{key}` is {split}, but only a Hub data set can be sliced. Name a split without brackets. "
            "--max_steps limits the training, and --data.eval_size the held-out rows."
        )


def _no_separate_split(spec: DataSpec) -> LoCoError:
    return LoCoError(
        f"{spec.path} has no separate split `{spec.eval_split}`. Name its file with --data.eval_path."
    )


def _listing(path: str) -> Listing | None:
    return list_files(path) if path != BUILTIN_TEXT and is_local(path) else None


def _source(spec: DataSpec, path: str, split: str, listing: Listing | None, files: list[Path]) -> Source:
    if listing:
        return Source(spec, path, split, tuple(files), listed([listing.name(file) for file in files]))
    return Source(spec, path, split, name=path if path == BUILTIN_TEXT else f"{path} ({split})")


def _size(file: Path) -> int:
    return file.stat().st_size if file.is_file() else 0


def _stamp(file: Path) -> tuple[Any, ...]:
    """Return values that change whenever a file does, mostly without reading it. No program can set ctime back."""
    try:
        status = os.stat(file)
        digest = hashlib.sha256()
        if time.time() - status.st_ctime < STAMP_SECONDS:
            with open(file, "rb") as opened:
                while chunk := opened.read(1 << 20):
                    digest.update(chunk)
    except OSError as error:
        raise LoCoError(f"Cannot read {file}: {error.strerror}.") from None
    return str(file.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns, digest.hexdigest()
