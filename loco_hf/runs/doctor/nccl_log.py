"""A reader for NCCL's debug log, which is the only place where NCCL says what network it chose."""

import dataclasses
import re
from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass
from pathlib import Path

_MOST_WARNINGS, _LONGEST_WARNING = 5, 300


@dataclass(frozen=True)
class NcclLog:
    """The network, the cards and the transports that NCCL chose, and its last warnings."""

    network: str | None = None  # Socket, IB, or a plugin's name
    socket_interfaces: tuple[str, ...] = ()
    rdma_ports: tuple[str, ...] = ()
    transports: tuple[str, ...] = ()  # of the connections made: P2P, SHM, NET
    gpu_direct: bool = False
    lacks_verbs: bool = False
    warnings: tuple[str, ...] = ()


def direct_to(path: Path, environ: MutableMapping[str, str]) -> None:
    """Have NCCL log its choices to `path`. It reads these variables once, when it starts."""
    environ.update(NCCL_DEBUG="INFO", NCCL_DEBUG_SUBSYS="INIT,ENV", NCCL_DEBUG_FILE=str(path))


def read(path: Path) -> NcclLog | None:
    """Parse the log at `path`, or return None if NCCL wrote none."""
    try:
        return parse(path.read_text(encoding="utf-8", errors="replace"))
    except OSError:
        return None


def parse(text: str) -> NcclLog:
    """Extract NCCL's choices from the text of its log, ignoring any line that is not known."""

    def devices(transport: str, name: str) -> tuple[str, ...]:
        lines = " ".join(re.findall(rf"NET/{transport} ?: Using (.*)", text))
        return tuple(dict.fromkeys(re.findall(rf"\[\d+\]({name})", lines)))

    networks = re.findall(r"NCCL INFO Using network (.*\S)", text)
    connections = re.findall(r"NCCL INFO Channel .* via (\S.*)", text)
    warnings = dict.fromkeys(line[:_LONGEST_WARNING] for line in re.findall(r"NCCL WARN (.*\S)", text))
    return NcclLog(
        network=networks[-1] if networks else None,
        socket_interfaces=devices("Socket", r"[^:\s]+"),
        rdma_ports=devices("IB", r"[^:\s]+:\d+"),
        transports=tuple(sorted({re.split(r"[/\s]", connection)[0] for connection in connections})),
        gpu_direct=any("GDRDMA" in connection for connection in connections),
        lacks_verbs=bool(re.search(r"(Failed to|Could not) open libibverbs", text)),
        warnings=tuple(warnings)[-_MOST_WARNINGS:],
    )


def joined(logs: Sequence[NcclLog | None]) -> NcclLog | None:
    """Merge the logs of one node's ranks, which see the same cards but make different connections."""
    if not (found := [log for log in logs if log is not None]):
        return None
    return dataclasses.replace(
        found[0],
        transports=tuple(sorted({name for log in found for name in log.transports})),
        gpu_direct=any(log.gpu_direct for log in found),
        warnings=tuple(dict.fromkeys(line for log in found for line in log.warnings))[-_MOST_WARNINGS:],
    )
