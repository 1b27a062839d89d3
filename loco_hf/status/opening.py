"""The line that LoCo prints at install."""

from loco_hf.adapters.base import Adapter
from loco_hf.adapters.versions import untested_notice
from loco_hf.comm import streams, world
from loco_hf.status.sizes import format_bytes


def announce(adapter: Adapter, extra_bytes: int, sum_bytes: int) -> None:
    """Print what LoCo has attached to, what it sends and how much memory it takes, and warn where it may not pay."""
    exchange = adapter.exchange
    sums = f", and {format_bytes(sum_bytes)} while it sums micro-batches" if sum_bytes else ""
    world.print_once(f"{_attached(adapter)} It takes up to {format_bytes(extra_bytes)} more on a rank{sums}.")
    if notice := untested_notice(exchange.config.self_check):
        world.warn(notice)
    if streams.current(exchange.device) is not None and len(set(exchange.node_names)) == 1:
        world.warn(
            "All ranks share one GPU node, where LoCo mostly costs time and memory: the links inside a node are "
            "seldom what a step waits for. `loco doctor` measures whether it pays here."
        )


def _attached(adapter: Adapter) -> str:
    exchange, config = adapter.exchange, adapter.exchange.config
    topology = max((reducer.topology for reducer in exchange.reducers.values()), key=lambda each: each.size)
    what = "gradients" if config.local_steps is None else "pseudo-gradients"
    if config.bits == 16:
        sending = f"uncompressed {what} (bits=16)"
    else:
        wire = exchange.compressor.wire
        sending = f"{config.bits}-bit {what} ({wire.bits_per_value:.3g} bits a value)"
    if config.local_steps is not None:
        start = f" after {config.sync_start} synchronous ones" if config.sync_start else ""
        behind = ", behind compute" if config.overlap_rounds else ""
        sending += f" every {config.local_steps} local steps{start}{behind}, which trades loss for time"
    if config.weight_bits:
        sending += " and " + ("8-bit weights" if config.weight_bits == 8 else "4-bit weight changes")
    groups = world.size() // topology.size
    where = f"{topology} in each of {groups} groups" if groups > 1 else topology
    kind = "hierarchical" if topology.hierarchical else "flat"
    backend = exchange.compressor.backend.NAME
    return (
        f"LoCo: attached to {adapter.name} on {where}, sending {sending}; {kind} exchange, {backend} kernels."
    )
