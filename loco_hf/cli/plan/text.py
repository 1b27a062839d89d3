"""The text output of `loco plan`: the inputs, three tables, and last the recommendation with its command."""

import textwrap
from collections.abc import Iterator

from loco_hf.cli.tables import text_table
from loco_hf.runs.cost import SHARDINGS
from loco_hf.runs.cost.advice import (
    WRAPPER_NAMES,
    advice_as_given,
    batch_unit,
    count,
    recommendation,
    rounded,
)
from loco_hf.runs.cost.launch import CONFIG_FILE, Launch
from loco_hf.runs.cost.local_steps import weigh_local_steps
from loco_hf.runs.cost.plan import Plan
from loco_hf.runs.cost.search import Setup
from loco_hf.status.sizes import format_bytes

WIDTH = 96


def plan_as_text(plan: Plan, launch: Launch | None) -> str:
    """Write the plan for a terminal. `launch` starts the recommended setup, and is None if nothing fits."""
    parts = [*_inputs(plan), *_as_given(plan)]
    if plan.recommended:
        parts += [*_ranking(plan), *_larger_batches(plan)]
    parts += [_heading("Recommendation"), _paragraph(recommendation(plan))]
    if launch:
        parts += [f"Save this as {CONFIG_FILE}:", launch.config.rstrip(), "Then run:", launch.command]
        parts.append(_paragraph(" ".join(launch.notes)))
    return "\n\n".join(parts)


def _inputs(plan: Plan) -> Iterator[str]:
    job, cluster, runtime = plan.job, plan.cluster, plan.runtime
    latency = f" and {cluster.round_trip_seconds * 1e3:g} ms" if cluster.round_trip_seconds else ""
    link = f"{cluster.bandwidth * 8 / 1e9:g} Gbit/s{latency} between nodes, " if cluster.nodes > 1 else ""
    trainable = f" ({job.trained / 1e6:,.1f}M trainable)" if job.trainable else ""
    memory = f" of {format_bytes(cluster.gpu_memory)}" if cluster.gpu_memory else ""
    yield "A projection from a cost model, not a measurement."
    yield (
        f"Model    {job.parameters / 1e6:,.1f}M parameters{trainable}; {SHARDINGS[job.sharding]}\n"
        f"Step     {job.compute_seconds:.3g} s of compute; accumulation {job.accumulation}; "
        f"a global batch of {plan.baseline.global_batch:,.0f} {batch_unit(job)}\n"
        f"Cluster  {cluster.nodes} x {cluster.ranks_per_node} ranks{memory}; "
        f"{link}{cluster.in_node_bandwidth / 1e9:g} GB/s inside a node\n"
        f"Assumed  {runtime.gradient_overlap:.0%} overlap with compute; a codec of {runtime.codec_speed / 1e9:g}G "
        f"values a second; {format_bytes(job.activation_bytes)} for activations"
    )


def _as_given(plan: Plan) -> Iterator[str]:
    sent = "sent per node" if plan.cluster.nodes > 1 else "sent per GPU"
    rows = [["LoCo", sent, "LoCo's memory", "all memory", "step", _speed_header(plan), "loss"]]
    for setup in plan.as_given.values():
        cost = setup.cost
        sizes = map(format_bytes, (cost.bytes_sent, cost.extra_memory, cost.total_memory))
        speed = rounded(setup.throughput) if cost.fits else "no room"
        rows.append([_mode(setup), *sizes, f"{cost.step_seconds:,.3f} s", speed, _loss(setup)])
    yield _heading(f"Your setup as given, on {count(plan.cluster.nodes, 'node')}")
    yield text_table(rows)
    yield _paragraph(advice_as_given(plan))
    if tradeoff := weigh_local_steps(plan.job, plan.cluster, plan.runtime):
        yield _paragraph(tradeoff.text)
        yield _paragraph(
            f"With elastic=True, a node's snapshot takes {format_bytes(tradeoff.snapshot_bytes)} of its host memory, "
            f"and it keeps two on its disk. A new node needs {tradeoff.fetch_seconds:,.1f} s to fetch one, while the "
            "others wait."
        )


def _ranking(plan: Plan) -> Iterator[str]:
    rows = [["sharding", "LoCo", "nodes", "accumulation", "all memory", _speed_header(plan), ""]]
    for setup in plan.ranking:
        rows.append(
            [
                WRAPPER_NAMES[setup.job.sharding],
                _mode(setup),
                str(setup.cluster.nodes),
                f"{setup.job.accumulation}{', synced' * setup.job.sync_each_batch}",
                format_bytes(setup.cost.total_memory),
                rounded(setup.throughput),
                "<- use" if setup is plan.recommended else "",
            ]
        )
    yield _heading("The best setup under each sharding, with a global batch no larger than yours")
    yield text_table(rows)


def _larger_batches(plan: Plan) -> Iterator[str]:
    header = _speed_header(plan)
    rows = [
        ["--accumulation", "global batch", f"{header} without LoCo", "nodes", f"{header} with LoCo", "nodes"]
    ]
    for each in (plan, *plan.larger_batches):
        row = [str(each.job.accumulation), f"{each.baseline.global_batch:,.0f}"]
        for setup in (each.fastest(with_loco=False), each.fastest(with_loco=True)):
            row += [rounded(setup.throughput), str(setup.cluster.nodes)] if setup else ["none", ""]
        rows.append(row)
    yield _heading("The best setups if the global batch may be larger")
    yield text_table(rows)


def _mode(setup: Setup) -> str:
    return setup.mode if setup.uses_loco else "off"


def _loss(setup: Setup) -> str:
    if setup.loss:
        return f"{setup.loss.mean_percent:+.2f}%"
    return "not measured" if setup.uses_loco else ""


def _speed_header(plan: Plan) -> str:
    return f"{batch_unit(plan.job)}/s"


def _heading(title: str) -> str:
    return f"== {title} =="


def _paragraph(text: str) -> str:
    return textwrap.fill(text, WIDTH, break_on_hyphens=False)
