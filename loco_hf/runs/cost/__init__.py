"""The cost model behind `loco plan`."""

from loco_hf.runs.cost.job import RUNTIMES, SCALE_BITS, SHARDINGS, Cluster, Job, Runtime, wire_bits
from loco_hf.runs.cost.step import FORWARD_SHARE, Cost, predict

__all__ = [
    "FORWARD_SHARE",
    "RUNTIMES",
    "SCALE_BITS",
    "SHARDINGS",
    "Cluster",
    "Cost",
    "Job",
    "Runtime",
    "predict",
    "wire_bits",
]
