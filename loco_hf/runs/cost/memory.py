"""An estimate of the memory that one rank needs, with and without LoCo.

docs/reference/planning.md lists the terms.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from loco_hf.config import LoCoConfig
from loco_hf.runs.cost.job import Cluster, Job, wire_bits

FP32 = 4
MAX_TEMPORARIES, MAX_WEIGHTS_IN_FLIGHT = 1e9, 0.5e9
# LoCo sums micro-batches in the node only if the sum takes at most this fraction of the memory that is left.
MAX_SUM_FRACTION = 0.5
# FSDP's working set: the layer in use, the next one, a gradient and the buffer that reduces it.
LAYERS_IN_FLIGHT = 4
MAX_NODES = 1024
# What NCCL takes outside torch's allocator for LoCo's communicator inside a node, and for the one between nodes.
NODE_COMMUNICATOR, INTER_NODE_COMMUNICATOR = 0.5e9, 0.1e9


@dataclass(frozen=True)
class Memory:
    """The bytes that one rank holds, and whether they fit on its GPU."""

    total: float
    extra: float  # the state that LoCo keeps, with the sum of micro-batches if it holds one
    fits: bool
    sums_in_node: bool
    sum_left_out: bool  # LoCo would sum micro-batches in the node, but has no room


def estimate(job: Job, cluster: Cluster, config: LoCoConfig | None) -> Memory:
    """Estimate one rank's peak memory under `config`, or without LoCo if that is None."""
    capacity = cluster.gpu_memory or float("inf")
    persistent = _training_state(job, cluster)
    total = persistent + _wrapper_buffers(job, cluster) + job.activation_bytes
    if config is None or cluster.size == 1:
        return Memory(total, 0.0, total <= capacity, sums_in_node=False, sum_left_out=False)

    sharers = cluster.sharers(config)
    extra = _loco_state(job, cluster, config) / sharers
    temporaries = min(MAX_TEMPORARIES, job.trained * FP32)
    if config.weight_bits == 4:
        temporaries = max(temporaries, min(MAX_WEIGHTS_IN_FLIGHT, job.parameters * FP32 / sharers))
    if config.local_steps is not None:
        # The delta, the new momentum, and about a byte of stored error that a failed round would restore.
        temporaries += (2 * FP32 + 1) * job.trained / sharers
    temporaries += _communicators(job, cluster, config)
    wants_sum = job.sync_each_batch and job.accumulation > 1 and config.accumulate_in_node and sharers > 1
    # Under DDP, `.grad` holds the sum.
    summed = 0.0 if job.sharding == "ddp" else job.trained * FP32 / sharers
    sums = wants_sum and summed <= MAX_SUM_FRACTION * max(capacity - persistent - extra - temporaries, 0)
    extra += summed if sums else 0
    total += extra + temporaries
    return Memory(total, extra, total <= capacity, sums, sum_left_out=wants_sum and not sums)


def fewest_gpus(job_on: Callable[[int], Job | None], node: Cluster, config: LoCoConfig | None) -> int | None:
    """Return the fewest GPUs that the job fits, or None if no number is enough.

    It tries 1, 2, 4, ... GPUs in one `node`, and then whole nodes like it.
    `job_on` gives the job for a count of GPUs, or None if it cannot run on that many.
    """
    parts = [(1, 2**power) for power in range((node.ranks_per_node - 1).bit_length())]
    for nodes, ranks in parts + [(nodes, node.ranks_per_node) for nodes in range(1, MAX_NODES + 1)]:
        cluster, job = dataclasses.replace(node, nodes=nodes, ranks_per_node=ranks), job_on(nodes * ranks)
        if job is not None and estimate(job, cluster, config).fits:
            return cluster.size
    return None


def _training_state(job: Job, cluster: Cluster) -> float:
    """Return one rank's bytes of weights, gradients and optimizer state. Trained weights have fp32 masters."""
    if job.sharding == "optimizer":
        whole = job.parameters * job.parameter_bits / 8 + job.trained * job.gradient_bits / 8
        return whole + job.trained * (2 * FP32 + job.optimizer_bytes) / cluster.size
    shards = {"ddp": 1, "hsdp": cluster.ranks_per_node}.get(job.sharding, cluster.size)
    frozen = (job.parameters - job.trained) * job.parameter_bits / 8
    return (frozen + job.trained * (2 * FP32 + job.optimizer_bytes)) / shards


def _wrapper_buffers(job: Job, cluster: Cluster) -> float:
    """Return the bytes that the wrapper holds on one rank for only part of a step."""
    weight, gradient = job.parameter_bits / 8, job.gradient_bits / 8
    if job.sharding == "optimizer":
        return 0.0
    if job.sharding == "ddp" or cluster.size == 1:  # The weights' cast, and DDP's buckets.
        return job.trained * (weight + (FP32 if cluster.size > 1 else 0))
    held = job.parameters * weight * (LAYERS_IN_FLIGHT / job.depth + (job.sharding == "no-reshard"))
    unsharded_gradient = job.accumulation > 1 and not job.sync_each_batch
    return held + (job.trained * gradient if unsharded_gradient else 0)


def _communicators(job: Job, cluster: Cluster, config: LoCoConfig) -> float:
    """Return the bytes of LoCo's own communicators on one GPU. Under HSDP, gradients need none inside the node."""
    if not cluster.gpu_memory:
        return 0.0
    if cluster.sharers(config) == 1:
        return NODE_COMMUNICATOR if cluster.ranks_per_node > 1 else INTER_NODE_COMMUNICATOR
    needs_own_in_node = job.sharding != "hsdp" or config.weight_bits is not None
    return INTER_NODE_COMMUNICATOR + NODE_COMMUNICATOR * needs_own_in_node


def _loco_state(job: Job, cluster: Cluster, config: LoCoConfig) -> float:
    """Return the bytes of state that LoCo keeps on one node, or with the flat exchange on one rank."""
    state = 0.0
    if config.effective_beta > 0:
        errors = 1 + 1 / cluster.peers if job.replicated else 1
        state += (
            job.trained * errors * wire_bits(config.error_bits, config, config.effective_column_scales) / 8
        )
    if config.weight_bits == 4:
        state += job.parameters * job.parameter_bits / 8
    if config.local_steps is not None:
        state += job.trained * FP32 * (2 if config.effective_outer[1] else 1)
    return state
