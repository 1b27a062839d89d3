"""Whether `weight_bits=4` would pay in a run that has not asked for it, and what to tell the user of that."""

from loco_hf.adapters.base import Adapter
from loco_hf.checks.memory import needs_of
from loco_hf.codec import Format
from loco_hf.status.sizes import format_bytes


def unused_saving(plain: Adapter, with_copy: Adapter) -> str:
    """Both adapters are for one model. The figures are this rank's, for a step of one micro-batch."""
    exchange, config = plain.exchange, plain.exchange.config
    trained = sum(
        reducer.planned_values * len(reducer.link.node_ranks) for reducer in exchange.reducers.values()
    )

    def in_bits(bits: int) -> float:
        return trained * (
            2 if bits == 16 else Format(bits, config.block_size).record_bytes / config.block_size
        )

    weights = plain.bytes_gathered_between_nodes()
    now, then = max(1, in_bits(config.bits) + weights), in_bits(config.bits) + in_bits(4)
    memory = needs_of(with_copy).always - needs_of(plain).always
    return (
        f'LoCo: weights are {weights / now:.0%} of what this run sends between nodes. With weight_bits="auto" it '
        f"would send about {now / max(then, 1):,.1f} times less, and take {format_bytes(memory)} more on a rank."
    )


def passed_over(reason: str) -> str:
    return f'LoCo: weight_bits="auto" leaves the weights uncompressed. {reason}'
