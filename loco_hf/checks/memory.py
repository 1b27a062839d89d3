"""The memory that LoCo will take, and whether it fits. It is worked out at install, before any is taken."""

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

# What may go to memory that the user has not asked for. The rest is for activations, which cannot be known at install.
SHARE_FOR_OPTIONS = 0.5


@dataclass(frozen=True)
class Needs:
    """Bytes on this rank."""

    error: int
    weights: int
    temporaries: int
    sums: int
    """Taken only between a step's micro-batches, and only if each of them is reduced."""
    rounds: int = 0
    """Under local steps, what is kept from round to round."""

    @property
    def always(self) -> int:
        return self.error + self.weights + self.temporaries + self.rounds


def needs_of(adapter: Adapter) -> Needs:
    """Call it before the first step, while each parameter has been planned once."""
    exchange = adapter.exchange
    reducers = exchange.reducers.values()
    values = sum(reducer.planned_values * len(reducer.link.node_ranks) for reducer in reducers)
    sums = sum(4 * reducer.planned_values for reducer in reducers if reducer.topology.hierarchical)
    config, kept, in_round = exchange.config, 0, 0
    if config.local_steps is not None:
        share = 4 * sum(reducer.planned_values for reducer in reducers)
        kept = share * (2 if config.effective_outer[1] else 1)
        # The change, the weights as they are set aside, and one bucket.
        in_round = 2 * share + 4 * min(values, BUCKET_VALUES)
        if config.overlap_rounds:
            # A part stays whole on each rank while it is under way. Few are more than a quarter of the model.
            kept += values + 3 * share // 4
        sums *= bool(config.sync_start)
    weights_under_way = min(prefetch.MAX_BYTES_IN_FLIGHT, 2 * exchange.weight_bytes)
    return Needs(
        error=exchange.compressor.errors.nbytes,
        weights=exchange.weight_bytes,
        # Weights are under way in forward, and gradients in backward.
        temporaries=max(plans.BYTES_PER_CHUNK_VALUE * min(values, plans.CHUNK_VALUES), weights_under_way)
        + in_round,
        sums=sums if adapter.keeps_sums and exchange.config.accumulate_in_node else 0,
        rounds=kept,
    )


def check_fit(adapter: Adapter, optimizer: Any, with_room_to_spare: bool = False) -> str | None:
    """Refuse what cannot fit. If only the sum of micro-batches does not, return what to tell the user."""
    exchange, needs = adapter.exchange, needs_of(adapter)
    free = free_bytes(exchange.device, exchange.node_names.count(exchange.node_names[world.rank()]))
    if free is None:
        return None
    to_come = adapter.bytes_still_needed(optimizer)
    # If stock alone seems not to fit, the estimate is wrong, as for an optimizer that offloads.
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
    if with_room_to_spare and needs.weights > SHARE_FOR_OPTIONS * (
        left := room - needs.always + needs.weights
    ):
        raise LoCoError(
            f"Their copy would take {format_bytes(needs.weights)} of the {format_bytes(left)} that is left for "
            "activations. weight_bits=4 makes it all the same, and weight_bits=8 needs none."
        )
    if needs.sums > SHARE_FOR_OPTIONS * (room - needs.always):
        return (
            f"LoCo exchanges every micro-batch, which sends more: summing them inside the node would take "
            f"{format_bytes(needs.sums)} on a rank that has {format_bytes(room - needs.always)} left for activations."
        )
    return None


def free_bytes(device: torch.device, ranks_on_node: int) -> int | None:
    """What this rank can still allocate, where that can be known."""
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
