"""Running many programs on ranks that stay alive between them, and collecting what goes wrong."""

import contextlib
import gc
import importlib
import logging
import os
import tempfile
import traceback
from unittest import mock

import pytest
import torch.distributed as dist

from loco_hf import LoCoError
from loco_hf.comm import link, pipeline, plans
from loco_hf.comm.weights import prefetch
from tests.loops import launches
from tests.loops.local_properties import local_problems
from tests.loops.programs import ZERO_WRAPPERS, draw, world_size
from tests.loops.properties import problems
from tests.loops.trace import Trace
from tests.workers import run_ranks

# A rank that waits this long for another has hung.
HANG_SECONDS = 40
# Small limits take a tiny model down the paths of a huge one.
TIGHT_MEMORY = {
    (plans, "CHUNK_VALUES"): 3000,
    (pipeline, "MAX_BYTES_IN_FLIGHT"): 12_000,
    (prefetch, "MAX_BYTES_IN_FLIGHT"): 12_000,
}


def search(seeds, wrappers, plant=None, stop_at_first=False):
    """Return the problems of each seed that has some. `plant` is called in each rank first, to plant a fault."""
    found = {}
    for world in sorted(set(map(world_size, seeds))):
        left = [seed for seed in seeds if world_size(seed) == world]
        while left and not (found and stop_at_first):
            done = _on_fresh_ranks(left, world, wrappers, plant, stop_at_first)
            found |= {seed: each for seed, each in done.items() if each}
            left = left[len(done) :]
    return found


def _on_fresh_ranks(seeds, world, wrappers, plant, stop_at_first):
    """Run seeds until one raises, after which the ranks may be out of step."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = seeds, wrappers, plant, stop_at_first, folder
        try:
            limit = 120 + 30 * len(seeds)
            ranks = run_ranks(_check_each, *arguments, world=world, timeout=limit, group_timeout=HANG_SECONDS)
        except pytest.fail.Exception as failure:
            return {seeds[0]: [f"the ranks died in one of the seeds {seeds}: {failure}"]}
    done = {}
    for rank in ranks:
        for seed, each in rank.items():
            done.setdefault(seed, []).extend(each)
    return done


def _check_each(seeds, wrappers, plant, stop_at_first, folder):
    if plant:
        plant()
    done = {}
    for seed in seeds:
        program = draw(seed, wrappers)
        try:
            done[seed] = _check(program, f"{folder}/{seed}")
        except BaseException:
            return done | {seed: [f"rank {dist.get_rank()} raised:\n{traceback.format_exc(limit=-7)}"]}
        verdict = [bool(done[seed])]
        dist.broadcast_object_list(verdict)
        if verdict[0] and stop_at_first:
            break
        # `remove()` collects garbage, which would otherwise walk all that the libraries have imported by now.
        gc.collect()
        gc.freeze()
    return done


def _check(program, folder):
    os.environ["GROUP_RANK"] = program.nodes[dist.get_rank()]
    needs_twin = program.wrapper != "trainer" and (
        program.does("resume", "skip", "zero and step", "overflow")
        or any(step.discard for step in program.steps)
    )
    needs_twin |= program.wrapper != "trainer" and not program.equals_synchronous
    runs = [(False, False), (True, False), (True, True)][: 2 + needs_twin]
    by_rank = [None] * dist.get_world_size() if dist.get_rank() == 0 else None
    dist.gather_object([_run(program, *run, folder) for run in runs], by_rank)
    if by_rank is None:
        return []
    stock, ours, *twin = zip(*by_rank, strict=True)
    find = problems if program.equals_synchronous else local_problems
    return list(find(program, stock, ours, twin[0] if twin else ()))


def _run(program, with_loco, twin, folder):
    trace, listener = Trace(), logging.Handler(logging.WARNING)
    listener.emit = lambda record: trace.warnings.append(record.getMessage())
    with contextlib.ExitStack() as undo:
        logging.getLogger("loco_hf").addHandler(listener)
        undo.callback(logging.getLogger("loco_hf").removeHandler, listener)
        for (module, name), value in TIGHT_MEMORY.items() if "tight memory" in program.options else ():
            undo.enter_context(mock.patch.object(module, name, value))
        if with_loco and "as on nccl" in program.options:
            undo.enter_context(mock.patch.object(link, "SEND_RECV_BACKENDS", ()))
            trace.launches = undo.enter_context(launches.recorded())
        loop = _loop_class(program)(program, trace, with_loco, twin, folder)
        try:
            loop.run()
        except LoCoError as error:
            trace.refusal = str(error)
        except Exception as error:
            if with_loco:
                raise
            raise RuntimeError(f"stock fails too, so this program should not be drawn: {error}") from None
        loop.close()
    return trace


def _loop_class(program):
    kind = "Torch" if program.equals_synchronous else "Local"
    kind = "Zero" if program.wrapper in ZERO_WRAPPERS else "Trainer" if program.wrapper == "trainer" else kind
    return getattr(importlib.import_module(f"tests.loops.{kind.lower()}_loop"), f"{kind}Loop")
