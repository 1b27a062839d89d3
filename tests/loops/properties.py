"""What must hold between a program's runs with and without LoCo. Each function takes all ranks' traces."""

import itertools
import math

import torch

from tests.loops.launches import broken_rules

# How far a tensor may end from stock's, as a fraction of how far the optimizer has moved stock's.
TOLERANCE_BY_BITS = {4: 0.3, 8: 0.03, 16: 0.002}
# Rounded weights, and bf16, change the gradients themselves.
ROUNDED_WEIGHTS, BF16 = 0.06, 0.06
# A gradient that nearly cancels is judged as if its entries had moved by this fraction of the model's typical one.
LEAST_MOVEMENT = 0.3
SMALL = 255
# The warnings that a correct program may get, by what it does to earn them.
WARNINGS = {
    "nodes of unequal size": lambda program: program.nodes in ("001", "0001"),
    "as SAM does": lambda program: program.settings.get("overlap_rounds") and program.discards,
    "outside FSDP2": lambda program: "ignored" in program.model,
    # These report what 4 bits really do to a softmax's gradient, and to large blocks in so small a model.
    "of the gradient of mask arrived as zero": lambda program: program.settings["bits"] == 4,
    "the wrong sign or none": lambda program: (
        program.settings["bits"] == 4
        and (program.settings["block_size"] > 64 or {"mask", "infinite mask"} & program.model)
    ),
}


def problems(program, stock, ours, twin):
    yield from complaints(program, ours, twin)
    if any(trace.refusal for trace in (*ours, *twin)):
        return
    yield from _weights_follow_stock(program, stock, ours)
    yield from _small_tensors_are_exact(program, stock, ours)
    yield from _forward_sees_what_stock_sees(program, stock, ours)
    yield from _replicas_are_equal(stock, ours)
    if twin and (name := _first_difference(ours, twin)):
        yield f"{name} depends on a gradient that was thrown away, or on a resume"


def complaints(program, ours, twin):
    """Yield LoCo's refusals and unearned warnings, and the rules of NCCL that it broke."""
    if refusals := {trace.refusal for trace in (*ours, *twin)} - {None}:
        yield f"LoCo stopped a loop that stock trains: {refusals.pop()}"
        return
    for warning in ours[0].warnings + (twin[0].warnings if twin else []):
        if not any(words in warning and is_earned(program) for words, is_earned in WARNINGS.items()):
            yield f"a warning that the loop has not earned: {warning}"
    if ours[0].launches is not None:
        # A round also uses the communicators of its replica group and of its peers, but never two at once.
        yield from broken_rules(
            [trace.launches for trace in ours], most_communicators=2 + 3 * program.is_local
        )


def tolerance(program):
    weight_bits = program.settings["weight_bits"]
    rounding = TOLERANCE_BY_BITS[program.settings["bits"]]
    return rounding + ROUNDED_WEIGHTS * bool(weight_bits) + BF16 * ("bf16" in program.options)


def _weights_follow_stock(program, stock, ours):
    sizes = {name: sum(trace.weights[0][name].numel() for trace in stock) for name in stock[0].weights[0]}
    moved = {name: movement(stock, name) for name in sizes}
    typical = math.sqrt(sum(each**2 for each in moved.values()) / sum(sizes.values()))
    for name, size in sizes.items():
        off = distance(
            [trace.weights[-1][name] for trace in ours], [trace.weights[-1][name] for trace in stock]
        )
        # What stock leaves alone must not move at all.
        scale = moved[name] and max(moved[name], LEAST_MOVEMENT * typical * math.sqrt(size))
        if not off <= tolerance(program) * scale:
            yield f"{name} ends {off:.2g} from stock's, which moved by {moved[name]:.2g}"


def _small_tensors_are_exact(program, stock, ours):
    """In the first step the weights are still stock's, so a gradient that travels exactly is stock's too."""
    if program.is_local and program.settings["bits"] < 16:
        return  # Deltas are rounded whatever their size.
    if program.settings["weight_bits"] == 8 or {"clip", "bf16"} & program.options:
        return
    for name in [name for name in stock[0].weights[0] if name.endswith(("gain", "bias", "tiny"))]:
        start, expected = ([trace.weights[index][name] for trace in stock] for index in (0, 1))
        off = distance([trace.weights[1][name] for trace in ours], expected)
        if off > 0.002 * distance(start, expected) + 1e-6:
            yield f"{name} has at most {SMALL} values, and its first gradient was rounded"


def _forward_sees_what_stock_sees(program, stock, ours):
    for expected, actual in zip(stock, ours, strict=True):
        for name in expected.seen[0]:
            first, *later = (each[name] for each in expected.seen)
            path = sum(distance([a], [b]) for a, b in itertools.pairwise([first, *later]))
            # bf16 has steps of 2**-8, so the least change of a master weight can show as a whole one.
            steps = (
                2**-7 * first[first > -1e6].norm().item() * ("bf16" in program.options and name != "table")
            )
            off = max(distance([a[name]], [b[name]]) for a, b in zip(actual.seen, expected.seen, strict=True))
            if not off <= tolerance(program) * path + steps:
                yield f"a forward pass saw {name} {off:.2g} from stock's, which moved by {path:.2g}"
                return
        if not torch.allclose(torch.tensor(actual.read), torch.tensor(expected.read), rtol=0.02):
            yield f"the loop read {actual.read}, and without LoCo {expected.read}"
            return


def _replicas_are_equal(stock, ours):
    for (first, own_first), (second, own_second) in itertools.combinations(zip(stock, ours, strict=True), 2):
        for name, expected in first.weights[-1].items():
            is_replica = torch.equal(expected, second.weights[-1][name]) and movement([first], name)
            if is_replica and not torch.equal(own_first.weights[-1][name], own_second.weights[-1][name]):
                yield f"the replicas of {name} differ"
                return


def _first_difference(ours, twin):
    for one, other in zip(ours, twin, strict=True):
        for name, each in one.weights[-1].items():
            if not torch.equal(each, other.weights[-1][name]):
                return name
    return None


def movement(traces, name):
    """Return the length of the path that the optimizer has moved a tensor along, without the loop's own edits."""
    steps = range(0, max(len(trace.weights) for trace in traces), 2)
    return sum(
        distance(
            *(
                [trace.weights[i][name] for trace in traces if len(trace.weights) > i]
                for i in (step, step + 1)
            )
        )
        for step in steps
    )


def distance(actual, expected):
    """Return the L2 distance between two lists of shards. Of a mask's huge entries, only the place counts."""
    actual, expected = (
        torch.cat([each.flatten().double() for each in shards]) for shards in (actual, expected)
    )
    return (actual.clamp(min=-1e6) - expected.clamp(min=-1e6)).norm().item()
