"""The setting to use: `loco plan`'s advice for a typical job, from what was measured here.

The small model's own times would mislead, since it has almost no compute to hide traffic behind.
"""

import dataclasses

from loco_hf.runs.cost import RUNTIMES, Cluster, Job
from loco_hf.runs.cost.advice import advise, project
from loco_hf.runs.cost.inputs import ModelSize, compute_seconds
from loco_hf.runs.doctor.results import Report, Setting

# Compute and traffic both grow with the model, so its size decides only what fits.
SIZES = {"7B": 7e9, "3B": 3e9, "1B": 1e9, "135M": 135e6}
TOKENS = {"gpu": 4096, "cpu": 512}
SUSTAINED_SHARE = 0.5  # of a large matrix product's speed, which is about what training keeps up
MOST_RESERVED_SHARE = 0.3


def settings(report: Report) -> list[Setting]:
    """For FSDP and for DDP. There are none if a check failed, or nothing was sent."""
    if report.failures or not (report.inside_node or report.between_nodes):
        return []
    assert report.matmul_flops and report.kernels[0].values_per_second
    device = "gpu" if report.backend == "nccl" else "cpu"
    # Rounded as they are printed, so that the command gives the same answer.
    codec_speed = _rounded(report.kernels[0].values_per_second)
    tflops = _rounded(report.matmul_flops * SUSTAINED_SHARE / 1e12)
    runtime = dataclasses.replace(RUNTIMES[device], codec_speed=codec_speed)
    cluster, options = _cluster(report, runtime.link_efficiency)
    options += f" --tflops {tflops:g} --codec-speed {codec_speed / 1e9:g}G"
    reserve = Job.activation_bytes
    if cluster.gpu_memory and MOST_RESERVED_SHARE * cluster.gpu_memory < reserve:
        reserve = _rounded(MOST_RESERVED_SHARE * cluster.gpu_memory)
        options += f" --reserve {reserve / 1e9:g}GB"
    if device == "cpu":
        options += " --device cpu"

    found = []
    for sharding, wrapper in (("full", "FSDP2"), ("ddp", "DDP")):
        for name in SIZES if device == "gpu" else list(SIZES)[-1:]:
            seconds = compute_seconds(
                ModelSize(SIZES[name], SIZES[name]), None, TOKENS[device], tflops * 1e12
            )
            job = Job(SIZES[name], seconds, sharding, activation_bytes=reserve)
            costs = project(job, cluster, runtime)
            if all(cost.fits for cost in costs.values()):
                break
        advice = advise(job, cluster, costs)
        text = (
            f"{wrapper}, for {name} parameters and {TOKENS[device]:,} tokens a rank and step. {advice.text}"
        )
        plan = f"loco plan {name} --tokens {TOKENS[device]} --sharding {sharding} {options}"
        found.append(Setting(sharding, advice.mode, text, plan))
    return found


def _cluster(report: Report, link_efficiency: float) -> tuple[Cluster, str]:
    """The cluster, and its options for `loco plan`."""
    cluster = Cluster(len(report.nodes), min(len(node.ranks) for node in report.nodes), 0.0)
    options = f"--nodes {cluster.nodes} --gpus-per-node {cluster.ranks_per_node}"
    if report.between_nodes:
        # The model starts from a link's nominal rate, and the probe counts payload.
        bits = _rounded(report.between_nodes.bits_per_second / link_efficiency)
        milliseconds = _rounded(report.between_nodes.round_trip_seconds * 1e3)
        cluster = dataclasses.replace(cluster, bandwidth=bits / 8, round_trip_seconds=milliseconds / 1e3)
        options += f" --bandwidth {bits / 1e9:g}Gbit --latency {milliseconds:g}ms"
    if report.inside_node:
        cluster = dataclasses.replace(
            cluster, in_node_bandwidth=_rounded(report.inside_node.bits_per_second / 8)
        )
        options += f" --in-node-bandwidth {cluster.in_node_bandwidth / 1e9:g}GB/s"
    if report.gpu_memory:
        memory = _rounded(report.gpu_memory)
        cluster = dataclasses.replace(cluster, gpu_memory=memory)
        options += f" --gpu-memory {memory / 1e9:g}GB"
    return cluster, options


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
