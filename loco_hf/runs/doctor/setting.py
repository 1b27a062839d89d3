"""The doctor's advice: `loco plan`'s for a typical job, from the rates that were measured here.

The step times of the trials would mislead, since their model has almost no compute to hide traffic behind.
"""

import dataclasses

from loco_hf.runs.cost import RUNTIMES, Cluster, Job
from loco_hf.runs.cost.advice import WRAPPER_NAMES, faster_than_given, verdict
from loco_hf.runs.cost.inputs import ModelSize, compute_seconds
from loco_hf.runs.cost.plan import Plan
from loco_hf.runs.doctor.results import Report, Setting

# Compute and traffic both grow with the model, so its size decides only what fits. The first that fits is used.
SIZES = {"gpu": {"7B": 7e9, "3B": 3e9, "1B": 1e9, "135M": 135e6}, "cpu": {"135M": 135e6}}
TOKENS = {"gpu": 4096, "cpu": 512}
SUSTAINED_FRACTION = 0.5  # of a large matrix product's speed, which is about what training keeps up
MOST_RESERVED_FRACTION = 0.3  # of a GPU's memory, for activations


def settings(report: Report) -> list[Setting]:
    """Return the advice for a typical job under FSDP2, and for one under DDP.

    The list is empty if a check failed, or if there was no link to measure.
    """
    if report.failures or not (report.inside_node or report.between_nodes):
        return []
    assert report.matmul_flops and report.kernels[0].values_per_second
    device = "gpu" if report.backend == "nccl" else "cpu"
    # Rounded as they are printed, so that the command gives the same answer.
    codec_speed = _rounded(report.kernels[0].values_per_second)
    tflops = _rounded(report.matmul_flops * SUSTAINED_FRACTION / 1e12)
    runtime = dataclasses.replace(RUNTIMES[device], codec_speed=codec_speed)
    cluster, options = _cluster(report, runtime.link_efficiency)
    options += f" --tflops {tflops:g} --codec-speed {codec_speed / 1e9:g}G"
    reserve = Job.activation_bytes
    if cluster.gpu_memory and MOST_RESERVED_FRACTION * cluster.gpu_memory < reserve:
        reserve = _rounded(MOST_RESERVED_FRACTION * cluster.gpu_memory)
        options += f" --reserve {reserve / 1e9:g}GB"
    if device == "cpu":
        options += " --device cpu"

    found = []
    for sharding in ("full", "ddp"):
        for name, parameters in SIZES[device].items():  # noqa: B007 - The loop leaves the name that fits.
            seconds = compute_seconds(ModelSize(parameters, parameters), None, TOKENS[device], tflops * 1e12)
            job = Job(parameters, seconds, sharding, activation_bytes=reserve, tokens=TOKENS[device])
            plan = Plan(job, cluster, runtime)
            if all(setup.cost.fits for setup in plan.as_given.values()):
                break
        text = (
            f"{WRAPPER_NAMES[sharding]}, for {name} parameters and {TOKENS[device]:,} tokens a rank and step."
        )
        command = f"loco plan {name} --tokens {TOKENS[device]} --sharding {sharding} {options}"
        mode = plan.best_as_given.mode if plan.best_as_given else None
        found.append(Setting(sharding, mode, f"{text} {verdict(plan)}", command, faster_than_given(plan)))
    return found


def _cluster(report: Report, link_efficiency: float) -> tuple[Cluster, str]:
    """Return the measured cluster, and the options that describe it to `loco plan`."""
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
