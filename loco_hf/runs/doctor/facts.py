"""The facts that one node reads about itself: library versions, settings and network cards.

All of it goes into a report that people publish, so only what is named here is read. This module must not
import torch.
"""

import dataclasses
import os
import platform
import socket
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from loco_hf.config import ENV_PREFIX, LoCoConfig
from loco_hf.runs.doctor.nccl_log import NcclLog
from loco_hf.runs.files.libraries import installed

LIBRARIES = (
    "loco-hf",
    "torch",
    "transformers",
    "accelerate",
    "triton",
    "numba",
    "deepspeed",
    "megatron-core",
)
LOCO_VARIABLES = tuple(ENV_PREFIX + each.name.upper() for each in dataclasses.fields(LoCoConfig))
# Whole names: a prefix would let through whatever a site has put under it.
VARIABLES = (
    *LOCO_VARIABLES,
    "CUDA_DEVICE_MAX_CONNECTIONS",
    "FI_PROVIDER",
    "GLOO_SOCKET_IFNAME",
    "NCCL_ALGO",
    "NCCL_CROSS_NIC",
    "NCCL_IB_DISABLE",
    "NCCL_IB_GID_INDEX",
    "NCCL_IB_HCA",
    "NCCL_MAX_NCHANNELS",
    "NCCL_MIN_NCHANNELS",
    "NCCL_NET",
    "NCCL_NET_GDR_LEVEL",
    "NCCL_NSOCKS_PERTHREAD",
    "NCCL_P2P_DISABLE",
    "NCCL_P2P_LEVEL",
    "NCCL_PROTO",
    "NCCL_SHM_DISABLE",
    "NCCL_SOCKET_IFNAME",
    "NCCL_SOCKET_NTHREADS",
    "OMP_NUM_THREADS",
)


@dataclass(frozen=True)
class Interface:
    """One network interface, as the kernel describes it."""

    name: str
    up: bool = True
    bits_per_second: float | None = None  # as negotiated; None if the card is virtual or does not say
    mtu: int | None = None
    enslaved: bool = False  # part of a bond or bridge, and so not to be named by itself


@dataclass(frozen=True)
class RdmaPort:
    """One port of an InfiniBand, RoCE or EFA card."""

    name: str  # as NCCL writes it: mlx5_0:1
    active: bool
    kind: str  # InfiniBand, RoCE or EFA
    bits_per_second: float | None


@dataclass(frozen=True)
class Node:
    """One machine's software, settings and network hardware, and what the doctor saw it use."""

    host: str
    versions: dict[str, str] = field(default_factory=dict)
    environment: dict[str, str] = field(default_factory=dict)
    interfaces: tuple[Interface, ...] = ()
    rdma_ports: tuple[RdmaPort, ...] = ()
    rdma_devices_visible: bool = False
    locked_memory_limit: int | None = None  # None: unlimited
    ranks: tuple[int, ...] = ()
    gpus: tuple[str, ...] = ()
    carried_by: tuple[str, ...] = ()  # the interfaces that the kernel sent the probe through
    nccl: NcclLog | None = None


# All that a `Node` is made of, for sending one to other ranks.
RECORDS = (Node, Interface, RdmaPort, NcclLog)


def read_node(environ: Mapping[str, str] = os.environ, root: Path = Path("/")) -> Node:
    """Read what can be known about this machine before any traffic is sent.

    Whatever the system lacks or hides is left out.
    """
    versions = {name: version for name in LIBRARIES if (version := installed(name))}
    return Node(
        host=socket.gethostname(),
        versions={"python": platform.python_version(), **versions},
        environment={name: environ[name] for name in VARIABLES if environ.get(name)},
        # sysfs shows the network namespace of whoever mounted it, so the names come from /proc.
        interfaces=tuple(_interface(root / "sys/class/net" / name) for name in bytes_sent(root)),
        rdma_ports=tuple(map(_rdma_port, sorted(root.glob("sys/class/infiniband/*/ports/*")))),
        rdma_devices_visible=any(root.glob("dev/infiniband/uverbs*")),
        locked_memory_limit=_locked_memory_limit(root),
    )


def bytes_sent(root: Path = Path("/")) -> dict[str, int]:
    """Return the bytes that the kernel has sent through each interface.

    RDMA bypasses the kernel, so its traffic is not counted.
    """
    text = _read(root / "proc/thread-self/net/dev") or _read(root / "proc/net/dev")
    rows = (line.rpartition(":") for line in text.splitlines()[2:])
    return {name.strip(): int(counters.split()[8]) for name, _, counters in rows}


def _interface(folder: Path) -> Interface:
    # A veth or a bridge claims 10 Gbit/s whatever lies behind it.
    real = os.path.exists(folder / "device") or os.path.exists(folder / "bonding")
    speed, mtu = _number(folder / "speed"), _number(folder / "mtu")
    return Interface(
        folder.name,
        up=_read(folder / "operstate") in ("up", "unknown", ""),
        bits_per_second=speed * 1e6 if real and speed else None,
        mtu=int(mtu) if mtu else None,
        enslaved=os.path.lexists(folder / "master"),
    )


def _rdma_port(folder: Path) -> RdmaPort:
    card = folder.parents[1]
    kind = "RoCE" if _read(folder / "link_layer") == "Ethernet" else "InfiniBand"
    if "DRIVER=efa" in _read(card / "device/uevent").split():
        kind = "EFA"
    rate = _number(folder / "rate")  # as in "200 Gb/sec (4X HDR)"
    active = _read(folder / "state").endswith(": ACTIVE")
    return RdmaPort(f"{card.name}:{folder.name}", active, kind, rate and rate * 1e9)


def _locked_memory_limit(root: Path) -> int | None:
    for line in _read(root / "proc/self/limits").splitlines():
        if line.startswith("Max locked memory") and (soft := line.split()[3]).isdigit():
            return int(soft)
    return None


def _number(path: Path) -> float | None:
    """Return the positive number that a file starts with, or None.

    The file of an unknown speed holds -1, or cannot be read.
    """
    try:
        number = float(_read(path).partition(" ")[0])
    except ValueError:
        return None
    return number if number > 0 else None


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace").strip()
    except OSError:
        return ""
