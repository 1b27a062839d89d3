"""Finding the snapshot that all nodes go on from, and getting it to every rank.

A "start" lasts from one launch of the workers to the next. torchrun restarts them when a node is lost or joins.
"""

import itertools
import os
import socket
import time
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from loco_hf.comm import world
from loco_hf.elastic.choice import Offer, Summary, assign_folders, changes, choose
from loco_hf.elastic.folder import NodeFolder
from loco_hf.elastic.settings import Settings, difference
from loco_hf.elastic.snapshot import DamagedSnapshot, Snapshot
from loco_hf.elastic.transfer import transfer
from loco_hf.errors import LoCoError

# A script may train several times, each time with a folder of its own.
_searches = itertools.count()


class Node(NamedTuple):
    """One node of this start."""

    ranks: list[int]
    label: str
    """Its host and the process id of its torchrun, which outlasts a restart of the workers."""
    folder_name: str


@dataclass
class Start:
    """What one start of the workers has found."""

    nodes: list[Node]
    folder: NodeFolder
    snapshot: Snapshot | None
    """This rank's state, or None if the run begins now."""
    is_fetched: bool
    """Whether that state is another node's."""
    common_header: dict[str, Any]
    """The entries that are the same in the header of each snapshot of this start."""
    tag: str
    """The time and a random part, which go into each snapshot's id. The first start's tag is also the run's id."""
    lost: list[str]
    """The labels of the nodes that have gone since the snapshot."""
    joined: list[str]

    def announce(self, step: int) -> None:
        """Print a line for each node that was lost or has joined, on every node, since any one log may be lost next."""
        count = len(self.nodes)
        goes_on = f"Training goes on from step {step} on {count} node{'s' * (count > 1)}."
        lines = [f"LoCo: lost the node {each}. {goes_on}" for each in self.lost]
        lines += [f"LoCo: the node {each} has joined. {goes_on}" for each in self.joined]
        if not self.common_header["restarts"]:
            lines = [f"LoCo: a new elastic run, which keeps its snapshots in {self.folder.path}."]
        if self.folder.local_rank == 0:
            print("\n".join(lines) or f"LoCo: found a snapshot in {self.folder.path}. {goes_on}", flush=True)


def find_start(root: Path, settings: Settings) -> Start:
    """Agree on a snapshot under each node's `root`, and read or fetch it. All ranks must call it.

    All raise `LoCoError` if the nodes differ in their `settings`, or if one holds the snapshots of another run.
    """
    nodes, tag = _find_nodes(root)
    own = next(node for node in nodes if world.rank() in node.ranks)
    local_rank = own.ranks.index(world.rank())
    settings = {"the number of ranks on a node": str(len(own.ranks)), **settings}
    _check_same_settings(settings, nodes)
    folder = NodeFolder(root / own.folder_name, local_rank)
    chosen, holders, snapshot = _agree(folder, nodes, settings)
    for path, problem in folder.damaged.items():
        world.logger.warning(f"LoCo passes over the snapshot {path}, since {problem}.")
    is_fetched = chosen is not None and own not in holders
    if chosen is not None and len(holders) < len(nodes):
        lacking = [node for node in nodes if node not in holders]
        sources = {
            rank: source
            for index, node in enumerate(lacking)
            for rank, source in zip(node.ranks, holders[index % len(holders)].ranks, strict=True)
        }
        snapshot = transfer(snapshot, sources, shows_progress=local_rank == 0)
        with failing_together():
            try:
                # The holders have verified theirs as they read it.
                if is_fetched:
                    snapshot.verify()
            except DamagedSnapshot as error:
                raise LoCoError(f"The snapshot was damaged on its way: {error}. Start again.") from None
    folder.newest = chosen.id if chosen and not is_fetched else None
    members = {node.folder_name: node.label for node in nodes}
    header = {
        "run": chosen.run if chosen else tag,
        "restarts": chosen.restarts + 1 if chosen else 0,
        "members": members,
        "settings": settings,
    }
    lost, joined = changes(chosen.members if chosen else members, members)
    return Start(nodes, folder, snapshot, is_fetched, header, tag, lost, joined)


@contextmanager
def failing_together() -> Iterator[None]:
    """Raise `LoCoError` on all ranks if the body raises it on any. The body must not communicate."""
    problem = None
    try:
        yield
    except LoCoError as error:
        problem = f"On rank {world.rank()} ({socket.gethostname()}): {error}"
    if first := next(filter(None, world.all_gather_object(problem)), None):
        raise LoCoError(first)


def _find_nodes(root: Path) -> tuple[list[Node], str]:
    """Return the nodes, each with a folder of its own, and a tag for this start."""
    label = f"{socket.gethostname()} (torchrun {os.getppid()})"
    offers = []
    with failing_together():
        _check_same_root(root)
        for path in sorted(root.glob("node-*/")):
            headers = NodeFolder(path, 0).headers().values()
            newest = max(headers, key=lambda each: (each["step"], each["restarts"]), default=None)
            is_from_same_torchrun = newest is not None and newest["members"].get(path.name) == label
            offers.append(Offer(path.name, is_from_same_torchrun, newest["step"] if newest else -1))
    report = world.node_name(world.rank()), label, offers, uuid.uuid4().hex[:8]
    names, labels, seen, fresh = zip(*world.all_gather_object(report, Offer), strict=True)
    by_node = [[rank for rank, each in enumerate(names) if each == name] for name in dict.fromkeys(names)]
    folders = assign_folders([seen[ranks[0]] for ranks in by_node])
    nodes = [
        Node(ranks, labels[ranks[0]], folder or f"node-{fresh[ranks[0]]}")
        for ranks, folder in zip(by_node, folders, strict=True)
    ]
    return nodes, world.all_gather_object(f"{time.strftime('%Y%m%dT%H%M%S')}-{uuid.uuid4().hex[:6]}")[0]


def _check_same_root(root: Path) -> None:
    """Raise `LoCoError` if an earlier worker of this torchrun kept its snapshots in another folder."""
    # torchrun's own folder, which outlasts a restart, is three levels above the file that this variable names.
    if not (error_file := os.environ.get("TORCHELASTIC_ERROR_FILE")):
        return
    own = Path(error_file).parent
    note = own.parent.parent / f"loco-snapshot-folder-{own.name}-{next(_searches)}"
    with suppress(OSError):
        if not note.exists():
            note.write_bytes(os.fsencode(root.absolute()))
        if (before := os.fsdecode(note.read_bytes())) not in ("", str(root.absolute())):
            raise LoCoError(
                f"The snapshots were in {before} before this restart, and would now be in {root}, so the run would "
                "begin again. Use that same output folder at every start, without a time or a rank in its name."
            )


def _check_same_settings(settings: Settings, nodes: list[Node]) -> None:
    if len(set(world.all_gather_object(zlib.crc32(repr(settings).encode())))) == 1:
        return
    everyone = world.all_gather_object(settings)
    for node in nodes:
        for rank in node.ranks:
            if differs := difference(
                everyone[0], everyone[rank], (f"on {nodes[0].label}", f"on {node.label}")
            ):
                raise LoCoError(
                    f"The nodes are not set up for the same run: {differs}. Start all with the same script and "
                    "settings. Their snapshots are untouched."
                )


def _agree(
    folder: NodeFolder, nodes: list[Node], settings: Settings
) -> tuple[Summary | None, list[Node], Snapshot | None]:
    """Return the chosen snapshot's summary, the nodes that hold it intact, and this rank's copy if it has one."""
    read: Snapshot | None = None
    while True:
        with failing_together():
            headers = _usable(folder, settings)
        reports = world.all_gather_object([Summary.of(each) for each in headers.values()], Summary)
        by_rank = [{each.id: each for each in report} for report in reports]
        _refuse_two_runs(by_rank, nodes)
        held = {
            node.folder_name: {
                key: each
                for key, each in by_rank[node.ranks[0]].items()
                if all(key in by_rank[rank] for rank in node.ranks)
            }
            for node in nodes
        }
        if (chosen := choose(held)) is None:
            with failing_together():
                _refuse_to_start_over(folder, headers)
            return None, [], None
        holders = [node for node in nodes if chosen.id in held[node.folder_name]]
        is_holder = any(world.rank() in node.ranks for node in holders)
        if is_holder and (read is None or read.header["id"] != chosen.id):
            read = folder.read(chosen.id)
        if all(world.all_gather_object(read is not None or not is_holder)):
            return chosen, holders, read if is_holder else None


def _usable(folder: NodeFolder, settings: Settings) -> dict[str, dict[str, Any]]:
    """Return the headers of this rank's snapshots, and raise `LoCoError` if one is of a run with other settings."""
    usable = {}
    for key, header in folder.headers().items():
        if not (differs := difference(header["settings"], settings, ("there", "now"))):
            usable[key] = header
        # A snapshot from before the first round holds no training to lose.
        elif header["step"]:
            raise LoCoError(
                f"{folder.path} holds the snapshots of another run: {differs}. To go on with that run, use its "
                "settings. To begin a new one, delete that folder on every node, or use another output folder."
            )
    return usable


def _refuse_two_runs(by_rank: list[dict[str, Summary]], nodes: list[Node]) -> None:
    runs = {
        each.run: f"{each.run} at step {each.step} in {node.folder_name} on {node.label}"
        for node in nodes
        for each in by_rank[node.ranks[0]].values()
        if each.step
    }
    if len(runs) > 1:
        raise LoCoError(
            f"The nodes hold the snapshots of different runs: {'; '.join(runs.values())}. Delete the folder of the "
            "run that you do not want to go on with."
        )


def _refuse_to_start_over(folder: NodeFolder, headers: Mapping[str, Mapping[str, Any]]) -> None:
    problems = [f"{path.name} is damaged, since {problem}" for path, problem in folder.damaged.items()]
    if problems or any(each["step"] for each in headers.values()):
        raise LoCoError(
            f"{folder.path} is from an earlier start, but no node has a whole snapshot: "
            f"{problems[0] if problems else 'the files of some ranks are missing'}. Start a node that has one, or "
            "delete that folder on every node to begin again."
        )
