import itertools
from pathlib import Path

from loco_hf.runs.cost import RUNTIMES, SHARDINGS, Cluster, Job
from loco_hf.runs.cost.advice import advise, project
from loco_hf.runs.cost.modes import MODES


def test_what_is_advised_fits_and_comes_with_its_loss():
    advised, held_back = set(), 0
    for size, sharding, nodes, rate, memory in itertools.product(
        (1e9, 13e9, 70e9), SHARDINGS, (2, 8), (1e8, 1e10, 1e12), (24e9, 44e9, 80e9)
    ):
        job, cluster = Job(size, size / 7e9, sharding), Cluster(nodes, 8, rate, gpu_memory=memory)
        costs = project(job, cluster, RUNTIMES["gpu"])
        advice = advise(job, cluster, costs)
        advised.add(advice.mode)
        held_back += "would need" in advice.text
        if advice.mode is None:
            assert costs["stock"].total_memory > memory and "Use " not in advice.text
        else:
            assert costs[advice.mode].total_memory <= memory
            assert advice.mode == "stock" or str(MODES[advice.mode].loss) in advice.text
    assert {None, "stock", "weight_bits=8", "weight_bits=4", "bits=1"} <= advised and held_back


def test_a_few_percent_do_not_pay_for_fewer_bits():
    job, cluster = Job(3e9, 0.5, "ddp"), Cluster(4, 8, 12.5e9)
    costs = project(job, cluster, RUNTIMES["gpu"])
    assert 1.05 < costs["default"].step_seconds / costs["bits=1"].step_seconds < 1.2
    assert advise(job, cluster, costs).mode == "default"


def test_the_losses_are_the_documented_ones():
    page = (Path(__file__).parents[3] / "docs/measurements/loss.md").read_text(encoding="utf-8")
    for name, mode in MODES.items():
        rows = [line for line in page.splitlines() if line.replace("`", "").startswith(f"| {name} |")]
        assert mode.loss is None or any(str(mode.loss) in row for row in rows), name
