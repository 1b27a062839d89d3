"""The estimate of the memory that LoCo will take, and the check at install that it fits."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from loco_hf.adapters.base import Adapter
from loco_hf.comm import plans, world
from loco_hf.comm.weights import prefetch
from loco_hf.errors import LoCoError
from loco_hf.rounds.shards import BUCKET_VALUES
from loco_hf.status.sizes import format_bytes

# The fraction of the free memory that may go to buffers that the user has not asked for. The rest is left for
# activations, whose size cannot be known at install.
OPTIONAL_FRACTION = 0.5


@dataclass(frozen=True)
class Needs:
    """The bytes that LoCo takes on this rank, by what they are for."""

    error: int
    weights: int
    temporaries: int
    sums: int
    """The sum of a step's micro-batches. It exists only between them, and only if the wrapper reduces each one."""
    rounds: int = 0
    """What local steps keep from round to round."""

    @property
    def always(self) -> int:
        """The total of all that LoCo cannot do without, which leaves out `sums`."""
        return self.error + self.weights + self.temporaries + self.rounds


def needs_of(adapter: Adapter) -> Needs:
    """Estimate the memory that an adapter will take on this rank.

    Call it before the first step. Later, parameters that DDP has moved to new buckets would count twice.
    """
    exchange = adapter.exchange
    reducers = exchange.reducers.values()
    values = sum(reducer.planned_values * len(reducer.link.node_ranks) for reducer in reducers)
    sums = sum(4 * reducer.planned_values for reducer in reducers if reducer.topology.hierarchical)
    config, kept, in_round = exchange.config, 0, 0
    if config.local_steps is not None:
        shard = 4 * sum(reducer.planned_values for reducer in reducers)
        kept = shard * (2 if config.effective_outer[1] else 1)
        # The delta, the new momentum or a copy of the weights, the error that an abort restores, and one bucket.
        in_round = 2 * shard + exchange.compressor.errors.nbytes + 4 * min(values, BUCKET_VALUES)
        if config.overlap_rounds:
            # Each rank holds a fragment in full while it is in flight. Few are more than a quarter of the model.
            kept += values + 3 * shard // 4
        sums *= bool(config.sync_start)
    weights_in_flight = min(prefetch.MAX_BYTES_IN_FLIGHT, 2 * exchange.weight_bytes)
    return Needs(
        error=exchange.compressor.errors.nbytes,
        weights=exchange.weight_bytes,
        # Weights are in flight in forward, and gradients in backward.
        temporaries=max(plans.BYTES_PER_CHUNK_VALUE * min(values, plans.CHUNK_VALUES), weights_in_flight)
        + in_round,
        sums=sums if adapter.keeps_sums and exchange.config.accumulate_in_node else 0,
        rounds=kept,
    )


def check_fit(adapter: Adapter, optimizer: Any, with_room_to_spare: bool = False) -> str | None:
    """Raise `LoCoError` if LoCo's memory does not fit on this rank's device.

    If only the sum of micro-batches does not fit, it returns a warning for the user, and otherwise None. With
    `with_room_to_spare`, it also raises if the copy for `weight_bits=4` would leave too little for activations.
    """
    exchange, needs = adapter.exchange, needs_of(adapter)
    free = free_bytes(exchange.device, exchange.node_names.count(exchange.node_names[world.rank()]))
    if free is None:
        return None
    to_come = adapter.bytes_still_needed(optimizer)
    # If training without LoCo seems not to fit, the estimate is wrong, as for an optimizer that offloads.
    room = free - to_come if to_come < free else free
    if needs.always > room:
        bits = exchange.config.weight_bits
        remedy = "use 8, or leave it unset" if bits == 4 else "leave it unset"
        ways = [
            (needs.rounds, f"local_steps keeps {format_bytes(needs.rounds)}: outer_momentum=0 keeps least"),
            (needs.weights, f"weight_bits={bits} keeps {format_bytes(needs.weights)}: {remedy}"),
            (
                needs.error,
                f"the error takes {format_bytes(needs.error)}: error_bits=4 halves that, beta=0 frees it",
            ),
        ]
        raise LoCoError(
            f"LoCo needs {format_bytes(needs.always)} more on {exchange.device}, and {format_bytes(room)} is left "
            "after the gradients and the optimizer's state, before any activations. Of that, "
            f"{'; '.join(way for size, way in sorted(ways, reverse=True) if size) or 'all is temporaries'}."
        )
    if with_room_to_spare and needs.weights > OPTIONAL_FRACTION * (
        left := room - needs.always + needs.weights
    ):
        raise LoCoError(
            f"Their copy would take {format_bytes(needs.weights)} of the {format_bytes(left)} that is left for "
            "activations. weight_bits=4 makes it all the same, and weight_bits=8 needs none."
        )
    if needs.sums > OPTIONAL_FRACTION * (room - needs.always):
        return (
            f"LoCo exchanges every micro-batch, which sends more: summing them inside the node would take "
            f"{format_bytes(needs.sums)} on a rank that has {format_bytes(room - needs.always)} left for activations."
        )
    return None


def free_bytes(device: torch.device, ranks_on_node: int) -> int | None:
    """Return the bytes that this rank can still allocate on `device`, or None if that cannot be known."""
    if device.type == "cpu":
        path = Path("/proc/meminfo")
        found = re.search(r"MemAvailable:\s*(\d+) kB", path.read_text()) if path.exists() else None
        return int(found[1]) * 1024 // ranks_on_node if found else None
    module = getattr(torch, device.type, None)
    if module is None or not hasattr(module, "mem_get_info"):
        return None
    return int(
        module.mem_get_info(device)[0] + module.memory_reserved(device) - module.memory_allocated(device)
    )
