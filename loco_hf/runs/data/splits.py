"""The choice of which files of a folder or a pattern are trained on, held out or skipped."""

import glob
import os
import re
from dataclasses import dataclass
from pathlib import Path

from loco_hf.errors import LoCoError
from loco_hf.runs.data.rows import SUFFIXES, format_of
from loco_hf.runs.files.hub import is_hub_id

TRAIN, ALL = "train", "all"
# In order of preference.
_HELD_OUT = (
    "validation",
    "valid",
    "val",
    "dev",
    "eval",
    "evaluation",
    "holdout",
    "heldout",
    "held_out",
    "test",
)
_NOT_DATA = re.compile(r"\.|(readme|licen[sc]e).*\.txt|dataset_(infos?|dict)\.json", re.IGNORECASE)


def is_local(path: str) -> bool:
    """Return whether `path` is meant for files, even missing ones, and is not a Hub id."""
    return os.path.exists(path) or format_of(Path(path)) is not None or not is_hub_id(path)


@dataclass(frozen=True)
class Listing:
    """The files that a path gives, and the split that each belongs to by its name.

    Args:
        path: The file, folder or pattern that the user gave.
        root: The folder from which names are taken, so that a folder above it called `test` means nothing.
        is_folder: Whether `path` is a folder.
        splits: Each data file, and the split that its name gives it, if any.
        others: The files that are not data.
    """

    path: str
    root: Path
    is_folder: bool
    splits: dict[Path, str | None]
    others: list[Path]

    def name(self, file: Path) -> str:
        """Return a file's path from `root` on."""
        return Path(os.path.relpath(file, self.root)).as_posix()

    def held_out_split(self) -> str | None:
        """Return the name of the best split to hold out, or None if no file is named as one."""
        return next((split for split in _HELD_OUT if split in self.splits.values()), None)

    def named(self, split: str) -> list[Path]:
        """Return the files of one split, which may have any name that is a word of theirs."""
        if split == TRAIN or split in _HELD_OUT:
            return [file for file, its_split in self.splits.items() if its_split == split]
        return [file for file in self.splits if _position(split, self.name(file)) is not None]

    def training(self, split: str) -> list[Path]:
        """Return the files to train on, for the setting `data.split`."""
        if split == ALL:
            return [file for file in self.splits if re.match(r"all\b", file.name)] or list(self.splits)
        if split != TRAIN and (self.is_folder or self.named(split)):
            return self.named(split) or self.refuse(split)
        rest = [file for file, its_split in self.splits.items() if its_split in (TRAIN, None)]
        if not self.is_folder:  # The user picked these, so test files alone are meant.
            return rest or list(self.splits)
        train_files = self.named(TRAIN)
        if train_files and (
            self.held_out_split() or any(_position(TRAIN, self.name(file)) == 0 for file in train_files)
        ):
            return train_files
        # A subfolder beside data files is as likely to hold old copies as more data.
        return [file for file in rest if file.parent == self.root] or rest or self.refuse(split)

    def refuse(self, split: str | None) -> list[Path]:
        """Raise the error that there are no files of this split."""
        way = f" --data.split {ALL} trains on all its files." if self.splits and split == TRAIN else ""
        raise LoCoError(f"{self.path} has no {split or 'data'} file ending in {', '.join(SUFFIXES)}.{way}")

    def skipped(self, used: set[Path]) -> dict[str, list[str]]:
        """Return the names of the files that are not among those `used`, under the reason for each."""
        reasons = {"not data files": [self.name(file) for file in self.others]}
        for file, split in self.splits.items():
            if file.resolve() not in used:
                reason = "named as held out" if split in _HELD_OUT else "outside the training split"
                reasons.setdefault(f"{reason}; --data.split {ALL} reads them", []).append(self.name(file))
        return {reason: names for reason, names in reasons.items() if names}


def list_files(path: str) -> Listing:
    """List the files of a path: a file, a folder with its subfolders, or a pattern in which `**` is any folders."""
    path = os.path.expanduser(path)
    is_folder = os.path.isdir(path)
    if os.path.exists(path) and not is_folder:
        return Listing(path, Path(path).parent, False, {Path(path): None}, [])
    if is_folder:
        root, found = Path(path), _walk(path)
    else:
        root = Path(os.path.dirname(re.split(r"[*?[]", path)[0]))
        matches = [] if "\0" in path else glob.glob(path, recursive=True)
        found = [
            file for match in matches for file in (_walk(match) if os.path.isdir(match) else [Path(match)])
        ]
        if not found:
            raise LoCoError(f"The data file {path} does not exist.")
    found = sorted(set(found))
    data = {
        file: os.path.relpath(file, root)
        for file in found
        if format_of(file) and not _NOT_DATA.match(file.name)
    }
    listing = Listing(
        path, root, is_folder, _split_of_each(data), [file for file in found if file not in data]
    )
    if not data:
        listing.refuse(None)
    return listing


def _walk(folder: str) -> list[Path]:
    """Return all files under a folder, except hidden ones such as .git and .DS_Store."""

    def unreadable(error: OSError) -> None:
        if error.filename == folder:
            raise LoCoError(f"Cannot read {folder}: {error.strerror}.")
        files.append(Path(error.filename))

    files: list[Path] = []
    seen = {os.path.realpath(folder)}
    for parent, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        real = {os.path.realpath(os.path.join(parent, name)): name for name in folders if name[0] != "."}
        folders[:] = [name for target, name in real.items() if target not in seen]
        seen.update(real)
        files += [Path(parent, name) for name in names if name[0] != "." or format_of(Path(name))]
    return files


def _split_of_each(names: dict[Path, str]) -> dict[Path, str | None]:
    """Return the split of each file, which is the first split word in its name.

    A word that all the names have does not count, as `dev` in dev_train and dev_test.
    """
    words = {file: _split_words(name) for file, name in names.items()}
    shared = set.intersection(*map(set, words.values())) if words else set()
    if all(set(found) == shared for found in words.values()):
        return {file: TRAIN if TRAIN in found else next(iter(found), None) for file, found in words.items()}
    return {file: next((word for word in found if word not in shared), None) for file, found in words.items()}


def _split_words(name: str) -> list[str]:
    positions = {word: at for word in (TRAIN, *_HELD_OUT) if (at := _position(word, name)) is not None}
    return sorted(positions, key=positions.__getitem__)


def _position(word: str, name: str) -> int | None:
    """Return where `word` stands in `name` as a word: in myTest2 and testset, but not in latest or testimony."""
    word, name = (re.sub(r"(?<=[a-z])(?=[A-Z])|[- ]", "_", each).lower() for each in (word, name))
    match = re.search(rf"(?<![^\W\d_]){re.escape(word)}(ing)?(s|set|data)?(?![^\W\d_])", name)
    return match.start() if match else None
