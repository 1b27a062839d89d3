"""The losses in the committed benchmark runs, read without the planner's own table."""

import statistics

from benchmarks.loss.results import FOLDER, Results
from benchmarks.loss.scratch import ALL, Setting

RESULTS = Results(FOLDER / "scratch.jsonl")
WRAPPERS = {"full": {}, "no-reshard": {}, "ddp": {"ddp": True}, "hsdp": {"hsdp": True}}


def recorded_loss(config, sharding):
    """The mean, lowest and highest rise in loss, in percent, or None unless three seeds were run."""
    if sharding not in WRAPPERS:
        return None
    runs, baselines = (_losses(Setting(each, **WRAPPERS[sharding])) for each in (config, None))
    rises = [100 * (loss / baselines[seed] - 1) for seed, loss in runs.items() if seed in baselines]
    if config is None or len(rises) < 3:
        return None
    return [round(each, 2) for each in (statistics.mean(rises), min(rises), max(rises))]


def _losses(wanted):
    for name, setting in ALL.items():
        if vars(setting) | {"seeds": None} == vars(wanted) | {"seeds": None}:
            return RESULTS.losses(name)
    return {}
