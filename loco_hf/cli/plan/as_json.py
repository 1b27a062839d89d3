"""The JSON output of `loco plan`, whose keys docs/reference/planning.md lists."""

import dataclasses
import json
import math
from typing import Any

from loco_hf.runs.cost.advice import verdict
from loco_hf.runs.cost.launch import Launch
from loco_hf.runs.cost.local_steps import weigh_local_steps
from loco_hf.runs.cost.plan import Plan
from loco_hf.runs.cost.search import Setup

JSON_VERSION = 1


def plan_as_json(plan: Plan, launch: Launch | None) -> str:
    """Write every figure of the plan as one JSON object."""
    # JSON has no infinity.
    runtime = {name: None if value == math.inf else value for name, value in vars(plan.runtime).items()}
    projected = {
        name: _figures(setup) | {"speedup": plan.baseline.cost.step_seconds / setup.cost.step_seconds}
        for name, setup in plan.as_given.items()
    }
    result = {
        "version": JSON_VERSION,
        "job": plan.job,
        "cluster": plan.cluster,
        "runtime": runtime,
        "limits": plan.limits,
        "projected": projected,
        "local_steps": weigh_local_steps(plan.job, plan.cluster, plan.runtime),
        "advised": plan.best_as_given and plan.best_as_given.mode,
        **_choices(plan),
        "ranking": [_setup(each) for each in plan.ranking],
        "larger_batches": [
            {"accumulation": each.job.accumulation, **_choices(each)} for each in plan.larger_batches
        ],
        "launch": launch,
        "verdict": verdict(plan),
    }
    return json.dumps(result, indent=2, default=dataclasses.asdict)


def _choices(plan: Plan) -> dict[str, Any]:
    return {
        "recommended": _setup(plan.recommended),
        "best_with_loco": _setup(plan.fastest(with_loco=True)),
        "best_without_loco": _setup(plan.fastest(with_loco=False)),
    }


def _setup(setup: Setup | None) -> dict[str, Any] | None:
    if setup is None:
        return None
    return {
        "nodes": setup.cluster.nodes,
        "sharding": setup.job.sharding,
        "accumulation": setup.job.accumulation,
        "sync_each_batch": setup.job.sync_each_batch,
        "mode": setup.mode,
        **_figures(setup),
    }


def _figures(setup: Setup) -> dict[str, Any]:
    cost, micro_batches = setup.cost, setup.cluster.size * setup.job.accumulation
    return {
        **dataclasses.asdict(cost),
        "bytes_sent": cost.bytes_sent,
        "step_seconds": cost.step_seconds,
        "micro_batches_per_second": micro_batches / cost.step_seconds,
        "tokens_per_second": setup.job.tokens and setup.throughput,
        "global_batch_tokens": setup.job.tokens and setup.global_batch,
        "loss": setup.loss,
    }
