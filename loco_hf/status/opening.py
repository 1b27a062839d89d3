"""The line that says what LoCo has attached to, and what it sends."""

from loco_hf.adapters.base import Adapter


def opening_line(adapter: Adapter) -> str:
    exchange, config = adapter.exchange, adapter.exchange.config
    topology = max((reducer.topology for reducer in exchange.reducers.values()), key=lambda each: each.size)
    if config.bits == 16:
        sending = "uncompressed gradients (bits=16)"
    else:
        wire = exchange.compressor.wire
        sending = f"{config.bits}-bit gradients ({8 * wire.record_bytes / wire.block_size:.3g} bits a value)"
    if config.weight_bits:
        sending += " and " + ("8-bit weights" if config.weight_bits == 8 else "4-bit weight changes")
    route = "hierarchical" if topology.hierarchical else "flat"
    backend = exchange.compressor.backend.NAME
    return f"LoCo: attached to {adapter.name} on {topology}, sending {sending}; {route} exchange, {backend} kernels."
