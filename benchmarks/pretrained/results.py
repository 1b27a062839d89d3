"""The suite's settings, its finished runs on disk, and the tables and curves that are made from them."""

import functools
import json
import statistics
from pathlib import Path

from benchmarks.loss.results import gain_kept, paired_change
from benchmarks.pretrained.tasks import TASKS
from benchmarks.pretrained.training import Setting
from loco_hf import LoCoConfig

RECORDED = Path(__file__).parents[1] / "data" / "loss" / "pretrained.jsonl"
VERSION = 1
# The codec's constants were chosen on the seeds below this.
FIRST_SEED = 100

GRADIENTS = {
    "stock": Setting(),
    "default": Setting(LoCoConfig()),
    "no column scales": Setting(LoCoConfig(column_scales=False), most_seeds=3),
    "3 bits": Setting(LoCoConfig(bits=3), most_seeds=3),
    "2 bits": Setting(LoCoConfig(bits=2), most_seeds=4),
    "one node": Setting(wrapper=None, most_seeds=12),
}
# These ask whether weights and pseudo-gradients suffer too.
_FEW = {"most_seeds": 3, "only_on": ("encoder", "causal-lm")}
_LOCAL = functools.partial(LoCoConfig, local_steps=4, outer_step="even")
OTHER_TRAFFIC = {
    "FSDP2": Setting(LoCoConfig(), "FSDP2", **_FEW),
    "4-bit weights": Setting(LoCoConfig(weight_bits=4), "FSDP2", **_FEW),
    "8-bit weights": Setting(LoCoConfig(weight_bits=8), "FSDP2", **_FEW),
    "exact local steps": Setting(_LOCAL(bits=16), **_FEW),
    "4-bit local steps": Setting(_LOCAL(), baseline="exact local steps", **_FEW),
    "the same, with column scales": Setting(
        _LOCAL(column_scales=True),
        most_seeds=3,
        only_on=("encoder",),
        baseline="exact local steps",
    ),
}
LOCAL_STEPS = {
    "adaptive": Setting(outer_step="adaptive", most_seeds=12),
    "even": Setting(outer_step="even", most_seeds=2, only_on=("encoder", "lora", "vision")),
    "mean": Setting(outer_step="mean", most_seeds=2),
}
# These vary too much to tell on a few seeds.
MORE_SEEDS = {("encoder", "2 bits"): 12, ("high-rate", "2 bits"): 80}
SETTINGS = GRADIENTS | OTHER_TRAFFIC | LOCAL_STEPS
REPLAYED = {
    f"{wrapper}, {name}": Setting(GRADIENTS[name].loco, wrapper)
    for wrapper in ("DDP", "FSDP2")
    for name in ("default", "no column scales")
} | {"DDP, 3 bits": GRADIENTS["3 bits"]}
DISTANCES = "distances"


def planned_runs(task_name):
    """Return each `(setting, seed)` of a task. The replay for the distances counts as one."""
    task = TASKS[task_name]
    settings = {name: each for name, each in SETTINGS.items() if task_name in (each.only_on or TASKS)}
    seeds = range(FIRST_SEED, FIRST_SEED + task.seeds)
    runs = [
        (name, seed)
        for name, setting in settings.items()
        for seed in seeds[: MORE_SEEDS.get((task_name, name), setting.most_seeds)]
    ]
    return [(DISTANCES, FIRST_SEED), *runs]


class Results:
    """A file with one JSON line for each run, so that an interrupted suite goes on where it stopped."""

    def __init__(self, path):
        self.path = Path(path)
        rows = map(json.loads, self.path.read_text().splitlines()) if self.path.exists() else ()
        self.rows = {(row["task"], row["setting"], row["seed"]): row for row in rows}
        if any(row["version"] != VERSION for row in self.rows.values()):
            raise SystemExit(f"{path} holds runs of another suite. Move it away, or pass another --output.")

    def add(self, task, setting, seed, figures):
        """Append a finished run to the file."""
        row = {"version": VERSION, "task": task, "setting": setting, "seed": seed, **figures}
        self.rows[task, setting, seed] = row
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            print(json.dumps(row), file=file)

    def by_seed(self, task, setting, figure="loss"):
        """Return one figure of a setting's runs on a task, for each seed that has run."""
        return {key[2]: row[figure] for key, row in self.rows.items() if key[:2] == (task, setting)}

    def change(self, task, setting):
        """Return the `paired_change` of a setting's held-out loss against its baseline's."""
        return paired_change(self.by_seed(task, setting), self.by_seed(task, SETTINGS[setting].baseline))

    def gain_kept(self, task, setting):
        """Return the `gain_kept` of a setting's mean loss, and that of each of its seeds."""
        columns = [self.by_seed(task, each) for each in (setting, "one node", "stock")]
        rows = [
            [each[seed] for each in columns] for seed in columns[0] if all(seed in each for each in columns)
        ]
        if not rows:
            return None, []
        return gain_kept(*map(statistics.mean, zip(*rows, strict=True))), [gain_kept(*each) for each in rows]

    def replayed(self, task):
        """Return the figures of each replayed setting, or nothing if the replay has not run."""
        return self.rows.get((task, DISTANCES, FIRST_SEED), {}).get("replayed", {})


def loss_table(results, settings):
    """Tabulate the change in held-out loss of `settings`, on each task that has run any of them."""
    shown = [name for name in settings if name not in ("stock", "exact local steps")]
    rows = []
    for task in TASKS:
        changes = [results.change(task, name) for name in shown]
        if any(seeds for seeds, _, _ in changes):
            rows.append([_label(task), *map(_change_cell, changes)])
    return _table(["task", *shown], rows)


def distance_table(results):
    """Tabulate the distance of Adam's steps from the exact ones, and what the self-check makes of the first step."""
    rows = []
    for task in TASKS:
        if replayed := results.replayed(task):
            cells = []
            for wrapper in ("DDP", "FSDP2"):
                ours, plain = (replayed[f"{wrapper}, {name}"] for name in ("default", "no column scales"))
                ratio = ours["distance"] / plain["distance"]
                cells.append(f"{ours['distance']:.3f} / {plain['distance']:.3f} = {ratio:.2f}")
            signs = (replayed[f"DDP, {name}"]["lost_signs"] for name in ("default", "no column scales"))
            three_bits = replayed["DDP, 3 bits"]["distance"]
            rows.append(
                [_label(task), *cells, f"{three_bits:.3f}", " / ".join(f"{each:.0%}" for each in signs)]
            )
    return _table(["task", "DDP", "FSDP2", "DDP, 3 bits", "lost signs, DDP"], rows)


def local_table(results):
    """Tabulate the share of the second node's gain that each outer step keeps."""
    rows = []
    for name, task in TASKS.items():
        means, by_seed = zip(*(results.gain_kept(name, each) for each in LOCAL_STEPS), strict=True)
        if means[0] is not None:
            first, *others = ("" if each is None else f"{each:.0%}" for each in means)
            span = f"{min(by_seed[0]):.0%} to {max(by_seed[0]):.0%}"
            rows.append([_label(name), f"{task.local_steps} of {task.steps}", f"**{first}**", span, *others])
    return _table(["task", "steps in a round", '`"adaptive"`', "its seeds", '`"even"`', '`"mean"`'], rows)


def tables(results):
    """Return the tables of all runs that exchange every gradient, and of the rounding of pseudo-gradients."""
    return [loss_table(results, GRADIENTS), distance_table(results), loss_table(results, OTHER_TRAFFIC)]


def draw_curves(results, path):
    """Draw each task's training loss, and below it each setting's distance from stock, on the seeds that all have."""
    from matplotlib.figure import Figure

    tasks = [task for task in TASKS if results.by_seed(task, "stock")]
    figure = Figure(figsize=(3 * max(2, len(tasks)), 5.5), layout="constrained")
    for task, (above, below) in zip(tasks, figure.subplots(2, len(tasks), squeeze=False).T, strict=True):
        curves = {name: found for name in GRADIENTS if (found := results.by_seed(task, name, "curve"))}
        seeds = set.intersection(*map(set, curves.values()))
        means = {
            name: [*map(statistics.mean, zip(*map(found.get, seeds), strict=True))]
            for name, found in curves.items()
        }
        for name, curve in means.items():
            style = {"color": f"C{list(GRADIENTS).index(name)}", "label": name}
            steps = range(1, len(curve) + 1)
            above.plot(steps, curve, **style)
            below.plot(
                steps, [100 * (a / b - 1) for a, b in zip(curve, means["stock"], strict=True)], **style
            )
        above.set(title=_label(task), ylabel="training loss")
        below.set(xlabel="step", ylabel="above stock, %")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(GRADIENTS)
    )
    figure.savefig(path, dpi=80)


def _label(task):
    return task + " (held out)" * TASKS[task].confirms_only


def _change_cell(change):
    seeds, mean, margin = change
    return "" if not seeds else f"{mean:+.1%}" + f" ± {margin:.1%}" * (seeds > 1)


def _table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in (header, ["---"] * len(header), *rows))
