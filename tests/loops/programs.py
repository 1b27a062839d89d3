"""Drawing a training program from a seed: a model, a wrapper, LoCo's settings, and what the loop does."""

import random
from dataclasses import dataclass, replace

TORCH_WRAPPERS = ("ddp", "fsdp1", "fsdp2", "hsdp", "trainer")
ZERO_WRAPPERS = ("zero1", "zero2", "zero3")
LOCAL_WRAPPERS = ("local ddp", "local hsdp", "local ddp", "local hsdp", "local trainer")
# Each rank's node, by the number of ranks.
NODES = {2: ("01", "01", "00"), 3: ("012", "001"), 4: ("0011", "0011", "0011", "0101", "0123", "0001")}


@dataclass(frozen=True)
class Step:
    micro_batches: tuple[str, ...]
    """Each is "plain", "no_sync", or "marked" with `accumulating()`."""
    branches: tuple[bool, ...]
    """Whether each micro-batch runs the model's optional branch."""
    before: tuple[str, ...]
    discard: str | None
    """How a backward pass is thrown away before the step's own."""
    ending: str
    """What takes the place of the optimizer's step, or "step"."""


@dataclass(frozen=True)
class Program:
    seed: int
    wrapper: str
    nodes: str
    settings: dict
    model: frozenset[str]
    options: frozenset[str]
    width: int
    depth: int
    steps: tuple[Step, ...]

    def does(self, *actions):
        return any(set(actions) & {*step.before, step.discard, step.ending} for step in self.steps)

    @property
    def discards(self):
        """Whether a gradient is ever thrown away with no call of an optimizer's `step`."""
        return any(step.discard for step in self.steps) or self.does("skip", "skip alone", "overflow")

    @property
    def is_local(self):
        return "local_steps" in self.settings

    @property
    def equals_synchronous(self):
        """Whether local steps, if there are any, must compute what synchronous training does."""
        return self.settings.get("local_steps", 1) == 1

    @property
    def ranks_step_alike(self):
        return not self.does("skip alone")


def world_size(seed):
    return (2, 4, 2, 4, 2, 3)[seed % 6]


def draw(seed, wrappers):
    rng, world = random.Random(seed), world_size(seed)
    wrapper = rng.choice([each for each in (*wrappers, *wrappers[:4]) if "hsdp" not in each or world == 4])
    is_local, wrapper = wrapper in LOCAL_WRAPPERS, wrapper.removeprefix("local ")
    options, model = _options(rng, wrapper), _model(rng, wrapper)
    # DeepSpeed and the Trainer are told once how many micro-batches make a step.
    fixed = rng.choice((1, 1, 2, 3)) if wrapper in (*ZERO_WRAPPERS, "trainer") else None
    steps = tuple(_step(rng, wrapper, options, fixed) for _ in range(rng.randint(3, 6)))
    sizes = rng.choice((24, 44, 64, 70)), rng.randint(1, 5)
    program = Program(
        seed, wrapper, rng.choice(NODES[world]), _settings(rng, wrapper), model, options, *sizes, steps
    )
    return _with_local_steps(rng, program, fixed) if is_local else program


def _with_local_steps(rng, program, fixed):
    """Leave out what local steps refuse. A third of the programs are those that must match synchronous training."""
    wrapper, steps, interval = program.wrapper, program.steps, rng.choice((1, 1, 2, 3, 4, 5))
    settings = program.settings | {
        "weight_bits": None,
        "local_steps": interval,
        "sync_start": rng.choice((0, 0, 2)),
    }
    options, model = program.options - {"uneven"}, program.model - {"ignored"}
    if interval == 1:
        options -= {"momentum", "clip", *["decay"] * ("branch" in model)}
        # The loop's own edits travel with the deltas, and are far larger.
        settings |= {"outer_step": "mean"} | ({"bits": 16} if program.does("edit", "clamp") else {})
    else:
        settings["outer_step"] = rng.choice(("adaptive",) * 4 + ("even", "matched", "mean", "nesterov"))
        settings["overlap_rounds"] = interval >= 4 and rng.random() < 0.5
        options |= _some(rng, prune=0.3, bound=0.3, adam=0.5)
        model |= _some(rng, spare_rows=0.5 * ("tied" not in model))
        steps += tuple(_step(rng, wrapper, options, fixed) for _ in range(rng.randint(1, 8)))
        steps = tuple(
            replace(each, before=(*each.before, "swap")) if rng.random() < 0.15 else each for each in steps
        )
    # Ranks of one group must step alike, and so must all ranks while they exchange gradients.
    is_own_group = wrapper == "ddp" and len(set(program.nodes)) == len(program.nodes)
    if interval == 1 or settings["sync_start"] or not is_own_group:
        steps = tuple(replace(each, ending=each.ending.removesuffix(" alone")) for each in steps)
    nodes = "0011" if wrapper == "hsdp" else program.nodes
    model |= _some(rng, pretrained=0.5 * (settings["outer_step"] == "adaptive"))
    return replace(program, nodes=nodes, settings=settings, model=model, options=options, steps=steps)


def _some(rng, **chances):
    return {name.replace("_", " ") for name, chance in chances.items() if rng.random() < chance}


def _settings(rng, wrapper):
    choices = {
        "bits": (4, 4, 4, 8, 8, 16),
        "topology": ("auto", "auto", "auto", "flat"),
        "accumulate_in_node": (True, True, True, False),
        "block_size": (64, 64, 64, 128),
        "reset_interval": (512, 512, 2),
        "weight_bits": (None, 4, 4, 8, "auto") if wrapper in ("fsdp2", "hsdp", *ZERO_WRAPPERS) else (None,),
    }
    return {name: rng.choice(values) for name, values in choices.items()}


def _model(rng, wrapper):
    parts = _some(rng, tied=0.3, frozen=0.3, scalar=0.5, tiny=0.4, table=0.3, convolution=0.2, shared=0.15)
    parts |= {rng.choice((None, None, "small mask", "mask", "infinite mask"))} - {None}
    if wrapper != "trainer":
        parts |= _some(rng, unused=0.25, branch=0.35, recomputed=0.15)
    if wrapper in ("ddp", "fsdp2"):
        parts |= _some(rng, ignored=0.15)
    return frozenset(parts)


def _options(rng, wrapper):
    options = _some(rng, as_on_nccl=0.5, bf16=0.2, momentum=0.5, decay=0.3, clip=0.3, tight_memory=0.2)
    if wrapper in ZERO_WRAPPERS:
        return frozenset(options | _some(rng, overlap=0.3))
    options |= _some(rng, two_optimizers=0.25, keep_gradients=0.2, dcp=0.4)
    if wrapper == "ddp":
        options |= _some(rng, bucket_views=0.3, find_unused=0.4, uneven=0.12, scaler=0.2)
    if wrapper == "fsdp1":
        options |= {rng.choice(("FULL_SHARD", "FULL_SHARD", "SHARD_GRAD_OP", "NO_SHARD", "HYBRID_SHARD"))}
    if wrapper in ("fsdp2", "hsdp"):
        options |= _some(rng, keep_weights=0.3, prefetch=0.2, scaler=0.15)
    return frozenset(options)


def _step(rng, wrapper, options, fixed):
    count = fixed or rng.choice((1, 1, 2, 3))
    marks = [rng.choice(("plain", "no_sync", "marked", "marked")) for _ in range(count - 1)]
    before = _some(rng, evaluate=0.15, generate=0.08, edit=0.12, clamp=0.25, slow=0.1, stats=0.1, resume=0.12)
    discards, endings = [], ["step"] * 10
    if wrapper in ZERO_WRAPPERS:
        discards = ["optimizer"] if wrapper == "zero3" and count == 1 else []
        endings += ["step early"] * (count > 1)
    elif wrapper != "trainer":
        before |= _some(rng, freeze=0.1, unfreeze=0.1, hook=0.08, two_forwards=0.1)
        discards = ["optimizer", "model", "none", "zero", "after forward", "marked"]
        endings += ["skip", "zero and step", "skip alone", "closure", "first optimizer"]
        endings += ["overflow"] * 3 * ("scaler" in options)
    discard = rng.choice(discards) if discards and rng.random() < 0.2 else None
    branches = tuple(rng.random() < 0.6 for _ in range(count))
    return Step((*marks, "plain"), branches, tuple(sorted(before)), discard, rng.choice(endings))
