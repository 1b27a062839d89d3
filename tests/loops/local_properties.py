"""What must hold when nodes train apart for several steps, where the weights are no longer stock's."""

import itertools
import math

import torch

from tests.loops.models import BOUND, VOCABULARY
from tests.loops.properties import complaints, distance, movement

# A group may move further than stock, which averages out its noise, and the outer step lengthens that again.
FURTHEST = 6


def local_problems(program, stock, ours, twin):
    yield from complaints(program, ours, twin)
    if any(trace.refusal for trace in (*ours, *twin)):
        return
    yield from _all_end_with_one_model(program, ours)
    yield from _weights_stay_near_stock(program, stock, ours)
    yield from _entries_that_all_set_alike_end_there(program, stock, ours)
    yield from _rounds_follow_the_optimizers_steps(program, ours)
    if any(trace.read != ours[0].read for trace in ours):
        yield f"an evaluation saw several models: {[trace.read for trace in ours]}"
    for name in ours[0].final if twin else ():
        if not all(torch.equal(a.final[name], b.final[name]) for a, b in zip(ours, twin, strict=True)):
            yield f"{name} depends on an evaluation, a swap, a gradient that was thrown away, or a resume"
            break


def _replicas(program, traces):
    return [traces[0::2], traces[1::2]] if program.wrapper == "hsdp" else [traces]


def _all_end_with_one_model(program, ours):
    for first, *others in _replicas(program, ours):
        for other, name in itertools.product(others, first.final):
            if not torch.equal(first.final[name], other.final[name]):
                yield f"the replicas of {name} differ, or are NaN"
                return


def _weights_stay_near_stock(program, stock, ours):
    sizes = {name: sum(trace.final[name].numel() for trace in stock) for name in stock[0].final}
    moved = {name: movement(stock, name) for name in sizes}
    typical = math.sqrt(sum(each**2 for each in moved.values()) / sum(sizes.values()))
    for name, size in sizes.items():
        first, expected = [trace.weights[0][name] for trace in stock], [trace.final[name] for trace in stock]
        off, path = (
            distance([trace.final[name] for trace in ours], expected),
            max(moved[name], distance(first, expected)),
        )
        # What stock leaves alone must not move at all, and a mask's huge entries must not spread.
        if not off <= FURTHEST * (path and max(path, typical * math.sqrt(size))):
            yield f"{name} ends {off:.2g} from stock's, which moved by {path:.2g}"


def _entries_that_all_set_alike_end_there(program, stock, ours):
    if "prune" in program.options and any(each.final["blocks.0.down.weight"][:, ::3].any() for each in ours):
        yield "pruned entries are not zero"
    for replicas in _replicas(program, ours) if "bound" in program.options else ():
        at_bound = torch.stack([trace.weights[-1]["gain"] == BOUND for trace in replicas]).all(dim=0)
        if (replicas[0].final["gain"][at_bound] != BOUND).any():
            yield "entries that all groups have clamped have left their bound"
    if "spare rows" in program.model and program.ranks_step_alike:
        actual, expected = (
            torch.cat([each[0].final["embedding.weight"] for each in _replicas(program, traces)])[VOCABULARY:]
            for traces in (ours, stock)
        )
        if not torch.allclose(actual, expected, rtol=1e-5, atol=0):
            yield "embedding rows that no batch uses have not decayed as in stock"


def _rounds_follow_the_optimizers_steps(program, ours):
    settings, endings = program.settings, [step.ending for step in program.steps]
    if ours[0].rounds is None or settings["overlap_rounds"] or {"skip alone", "overflow"} & set(endings):
        return
    steps, interval = len(endings) - endings.count("skip"), settings["local_steps"]
    expected = max(0, steps // interval - settings["sync_start"] // interval)
    if ours[0].rounds != expected:
        yield f"{steps} steps had {ours[0].rounds} rounds, and not {expected}"
