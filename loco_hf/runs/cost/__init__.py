"""The cost model behind `loco plan`, and the search for the best setup.

`predict` gives the cost of one optimizer step. `search.py` tries it on every setup, `plan.py` picks from the
results, `advice.py` puts the choice into words, and `launch.py` writes the config and command that start it.
"""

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
