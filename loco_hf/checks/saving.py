"""The messages that tell the user what compressing the weights would save, or why "auto" does not do it."""

from loco_hf.adapters.base import Adapter
from loco_hf.checks.memory import needs_of
from loco_hf.codec import Format
from loco_hf.status.sizes import format_bytes


def unused_saving(plain: Adapter, with_copy: Adapter) -> str:
    """Return a message on the traffic that `weight_bits=4` would save, and the memory that it would take.

    Both adapters are for the same model: `plain` without weight compression, and `with_copy` with it. The figures
    are this rank's, for a step of one micro-batch.
    """
    exchange, config = plain.exchange, plain.exchange.config
    trained = sum(
        reducer.planned_values * len(reducer.link.node_ranks) for reducer in exchange.reducers.values()
    )

    gradients = trained * (16 if config.bits == 16 else exchange.compressor.wire.bits_per_value) / 8
    deltas = trained * Format(4, config.block_size).bits_per_value / 8
    weights = plain.bytes_gathered_between_nodes()
    sent_now, sent_then = max(1, gradients + weights), gradients + deltas
    memory = needs_of(with_copy).always - needs_of(plain).always
    return (
        f'LoCo: weights are {weights / sent_now:.0%} of what this run sends between nodes. With weight_bits="auto" it '
        f"would send about {sent_now / max(sent_then, 1):,.1f} times less, and take {format_bytes(memory)} more "
        "on a rank."
    )


def passed_over(reason: str) -> str:
    """Return the message that `weight_bits="auto"` leaves the weights uncompressed, with the `reason`."""
    return f'LoCo: weight_bits="auto" leaves the weights uncompressed. {reason}'
