"""A node's folder of snapshots, in which each of its ranks keeps its last two."""

import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from loco_hf.comm import world
from loco_hf.elastic.snapshot import DamagedSnapshot, Snapshot, read_header


class NodeFolder:
    """Lists, reads and writes one rank's files in its node's folder.

    A file is named after its snapshot's id, which is the same on all ranks, and after the rank's index in the node.
    """

    def __init__(self, path: Path, local_rank: int) -> None:
        self.path, self.local_rank = path, local_rank
        self.damaged: dict[Path, str] = {}
        """What is wrong with each file that was found unusable."""
        self.newest: str | None = None
        """The id of the snapshot that was last written or resumed from, which the next write keeps."""
        self._writer: threading.Thread | None = None
        self._is_failing = False

    def headers(self) -> dict[str, dict[str, Any]]:
        """Return the header of each snapshot that is not known to be damaged, by id."""
        found = {}
        for path in sorted(set(self.path.glob(self._file("*").name)) - self.damaged.keys()):
            try:
                header = read_header(path)
                found[header["id"]] = header
            except DamagedSnapshot as problem:
                self.damaged[path] = str(problem)
        return found

    def read(self, snapshot_id: str) -> Snapshot | None:
        """Read a snapshot, or return None if it turns out to be damaged."""
        try:
            return Snapshot.read(self._file(snapshot_id))
        except DamagedSnapshot as problem:
            self.damaged[self._file(snapshot_id)] = str(problem)
            return None

    def start_writing(self, snapshot: Snapshot) -> None:
        """Write a snapshot in the background. Call `wait` before its data changes."""
        # It is no daemon, so a process that ends in an exception still finishes the write.
        self._writer = threading.Thread(target=self._write, args=(snapshot,), name="loco snapshot")
        self._writer.start()

    def wait(self) -> None:
        """Wait until the last write has ended."""
        if self._writer is not None:
            self._writer.join()
            self._writer = None

    def _write(self, snapshot: Snapshot) -> None:
        snapshot_id = snapshot.header["id"]
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            try:
                snapshot.write(self._file(snapshot_id))
            except OSError:
                # The disk may have room for two snapshots, and not for three.
                if self.newest is None:
                    raise
                self._delete_all_but(self.newest)
                snapshot.write(self._file(snapshot_id))
        except Exception as error:
            if not self._is_failing:
                world.logger.warning(
                    f"LoCo cannot write its snapshot to {self.path} ({error}). Training goes on, "
                    "but after a restart this node must fetch its state from another, and if no node has a recent "
                    "snapshot, those steps are lost. Make room there."
                )
            self._is_failing = True
            return
        self._delete_all_but(snapshot_id, self.newest)
        self.newest, self._is_failing = snapshot_id, False

    def _delete_all_but(self, *kept: str | None) -> None:
        own = self.path.glob(self._file("*").with_suffix(".*").name)
        for path in set(own) - {self._file(each) for each in kept if each}:
            with suppress(OSError):
                path.unlink()

    def _file(self, snapshot_id: str) -> Path:
        return self.path / f"step-{snapshot_id}.rank-{self.local_rank}.snapshot"
