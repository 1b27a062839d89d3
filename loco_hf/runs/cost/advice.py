"""Which mode to use, in plain words. `loco plan` and `loco doctor` both end with this."""

from dataclasses import dataclass

from loco_hf.runs.cost.job import Cluster, Job, Runtime
from loco_hf.runs.cost.memory import fewest_gpus
from loco_hf.runs.cost.modes import MEASURED_ON, MODES
from loco_hf.runs.cost.step import Cost, predict

WORTHWHILE = 1.05  # a smaller gain is lost in the model's own error
WORTH_THE_LOSS = 1.2  # what a mode below 4 bits must gain over the gentler ones


@dataclass(frozen=True)
class Advice:
    mode: str | None  # a key of MODES; None if not even stock fits
    text: str


def project(job: Job, cluster: Cluster, runtime: Runtime) -> dict[str, Cost]:
    """The cost of stock, and of each mode that applies to the job."""
    return {
        name: predict(job, cluster, runtime, mode.config)
        for name, mode in MODES.items()
        if not (job.replicated and mode.config and mode.config.weight_bits)
    }


def speedups(costs: dict[str, Cost]) -> dict[str, float]:
    return {name: costs["stock"].step_seconds / cost.step_seconds for name, cost in costs.items()}


def advise(job: Job, cluster: Cluster, costs: dict[str, Cost]) -> Advice:
    """Whether LoCo is worth turning on, and in which of the modes that fit."""
    stock = costs["stock"]
    if not stock.fits:
        return Advice(None, _too_large(job, cluster, stock))
    if cluster.size == 1:
        return Advice("stock", "LoCo will not help here: one process sends nothing.")
    gains = speedups(costs)
    pick = _gentlest({name: gain for name, gain in gains.items() if costs[name].fits})
    waiting = f"stock waits on communication for {stock.waiting_seconds / stock.step_seconds:.0%} of a step"
    if pick == "stock":
        which = "mode" if all(cost.fits for cost in costs.values()) else "mode that fits"
        if any(gain >= WORTHWHILE and costs[name].fits for name, gain in gains.items()):
            which = which.replace("mode", "4-bit mode")
        sentences = [f"LoCo will not help here: {waiting}, and no {which} gains {WORTHWHILE - 1:.0%}."]
        if cluster.nodes == 1 and max(gains.values()) < WORTHWHILE:
            sentences.append("On one node with fast links, train without it.")
    else:
        sentences = [
            f"LoCo should help here: {waiting}. Use {_spoken(pick)}, projected at {gains[pick]:.2f}x.",
            f"That changed the held-out loss by {MODES[pick].loss} on {MEASURED_ON}.",
        ]
        if gains["default"] < WORTHWHILE:
            sentences.append("The default settings alone will not help.")
        if costs[pick].sum_left_out:
            sentences.append("There is no room to sum micro-batches in the node, so each is exchanged.")
    if not costs[wish := _gentlest(gains)].fits:
        sentences.append(f"With {_spoken(wish)} the job would need {_shortfall(costs[wish], cluster)}.")
    return Advice(pick, " ".join(sentences))


def _gentlest(gains: dict[str, float]) -> str:
    """The modes are listed from the gentlest; a harsher one has to earn its place."""
    earned: dict[str, float] = {}
    for name, gain in gains.items():
        config = MODES[name].config
        if config is None or config.bits >= 4 or gain >= WORTH_THE_LOSS * max(earned.values()):
            earned[name] = gain
    enough = max(max(earned.values()) / WORTHWHILE, WORTHWHILE)
    return next((name for name, gain in earned.items() if gain >= enough), "stock")


def _too_large(job: Job, cluster: Cluster, stock: Cost) -> str:
    text = f"LoCo will not help here: even without it, the job needs {_shortfall(stock, cluster)}. "
    fewest = fewest_gpus(
        lambda count: job if count > cluster.size else None, cluster, MODES["default"].config
    )
    if fewest:
        return text + f"With the default settings it fits {fewest} such GPUs."
    if job.sharding != "full":
        return text + "More GPUs will not do; try --sharding full."
    if job.accumulation > 1 and not job.sync_each_batch:
        return text + "Each GPU holds the whole gradient while it accumulates; try --sync-each-batch."
    return text + "With LoCo, more GPUs will not do; it takes larger ones, or a smaller --reserve."


def _shortfall(cost: Cost, cluster: Cluster) -> str:
    return f"about {cost.total_memory / 1e9:,.1f} GB on each GPU, which has {(cluster.gpu_memory or 0) / 1e9:,.4g} GB"


def _spoken(name: str) -> str:
    return "the default settings" if name == "default" else name
