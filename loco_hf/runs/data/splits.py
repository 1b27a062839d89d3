"""Which files of a folder or a pattern are trained on, which are held out, and which are skipped and why."""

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
    """Whether `path` is meant for files and not for a Hub id, even if they are missing."""
    return os.path.exists(path) or format_of(Path(path)) is not None or not is_hub_id(path)


@dataclass(frozen=True)
class Listing:
    """The files at a path. Their names are taken from `root` on, so that folders above it say nothing."""

    path: str
    root: Path
    is_folder: bool
    marks: dict[Path, str | None]  # each data file, and the split that its name gives it
    others: list[Path]

    def name(self, file: Path) -> str:
        return Path(os.path.relpath(file, self.root)).as_posix()

    def held_out_split(self) -> str | None:
        return next((split for split in _HELD_OUT if split in self.marks.values()), None)

    def named(self, split: str) -> list[Path]:
        """The files of one split, by any name that a user may give it."""
        if split == TRAIN or split in _HELD_OUT:
            return [file for file, mark in self.marks.items() if mark == split]
        return [file for file in self.marks if _position(split, self.name(file)) is not None]

    def training(self, split: str) -> list[Path]:
        if split == ALL:
            return [file for file in self.marks if re.match(r"all\b", file.name)] or list(self.marks)
        if split != TRAIN and (self.is_folder or self.named(split)):
            return self.named(split) or self.refuse(split)
        rest = [file for file, mark in self.marks.items() if mark in (TRAIN, None)]
        if not self.is_folder:  # The user picked these, so test files alone are meant.
            return rest or list(self.marks)
        marked = self.named(TRAIN)
        if marked and (
            self.held_out_split() or any(_position(TRAIN, self.name(file)) == 0 for file in marked)
        ):
            return marked
        # A subfolder beside data files is as likely to hold old copies as more data.
        return [file for file in rest if file.parent == self.root] or rest or self.refuse(split)

    def refuse(self, split: str | None) -> list[Path]:
        way = f" --data.split {ALL} trains on all its files." if self.marks and split == TRAIN else ""
        raise LoCoError(f"{self.path} has no {split or 'data'} file ending in {', '.join(SUFFIXES)}.{way}")

    def skipped(self, used: set[Path]) -> dict[str, list[str]]:
        """The names of the files that are not read, by reason."""
        reasons = {"not data files": [self.name(file) for file in self.others]}
        for file, mark in self.marks.items():
            if file.resolve() not in used:
                reason = "named as held out" if mark in _HELD_OUT else "outside the training split"
                reasons.setdefault(f"{reason}; --data.split {ALL} reads them", []).append(self.name(file))
        return {reason: names for reason, names in reasons.items() if names}


def list_files(path: str) -> Listing:
    """A file, a folder with its subfolders, or a pattern, in which `**` stands for any folders."""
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
    listing = Listing(path, root, is_folder, _marks(data), [file for file in found if file not in data])
    if not data:
        listing.refuse(None)
    return listing


def _walk(folder: str) -> list[Path]:
    """All files but those that tools hide, such as .git and .DS_Store."""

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


def _marks(names: dict[Path, str]) -> dict[Path, str | None]:
    """The first split word in each name counts, unless all have it, as `dev` in dev_train and dev_test."""
    words = {file: _split_words(name) for file, name in names.items()}
    shared = set.intersection(*map(set, words.values())) if words else set()
    if all(set(found) == shared for found in words.values()):
        return {file: TRAIN if TRAIN in found else next(iter(found), None) for file, found in words.items()}
    return {file: next((word for word in found if word not in shared), None) for file, found in words.items()}


def _split_words(name: str) -> list[str]:
    positions = {word: at for word in (TRAIN, *_HELD_OUT) if (at := _position(word, name)) is not None}
    return sorted(positions, key=positions.__getitem__)


def _position(word: str, name: str) -> int | None:
    """Where `word` stands in `name` as a word: in myTest2 and testset, but not in latest or testimony."""
    word, name = (re.sub(r"(?<=[a-z])(?=[A-Z])|[- ]", "_", each).lower() for each in (word, name))
    match = re.search(rf"(?<![^\W\d_]){re.escape(word)}(ing)?(s|set|data)?(?![^\W\d_])", name)
    return match.start() if match else None
