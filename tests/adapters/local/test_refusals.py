"""What local steps do not support is refused on all ranks, with the fix."""

import functools

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer

from loco_hf import LoCoConfig, LoCoError, LoCoPlugin
from tests.local import ADAM, TWO_BY_TWO, Small, one_layer, small_steps
from tests.training import batch, plain, tiny_llama, train_steps
from tests.workers import device, run_ranks

LOCAL = {"local_steps": 2}


def _schedule_free(parameters):
    return torch.optim.SGD([{"params": parameters, "train_mode": True}])


def _refused():
    for kind, cause in (("fsdp2", "shards this one across nodes"), ("fsdp1-hybrid", "not work under FSDP1")):
        with pytest.raises(LoCoError, match=f"{cause}.*HSDP"):
            plain(kind, LOCAL)
    zero = functools.partial(ZeroRedundancyOptimizer, optimizer_class=torch.optim.SGD, lr=0.1)
    for optimizer, cause in ((zero, "ZeroRedundancyOptimizer sends"), (_schedule_free, "weights of its own")):
        with pytest.raises(LoCoError, match=cause):
            plain("ddp", LOCAL, Small(), optimizer)
    halves = [dist.new_group([0, 2]), dist.new_group([1, 3])]
    with pytest.raises(LoCoError, match="DDP over all ranks"):
        plain("ddp", LOCAL, Small(), process_group=halves[dist.get_rank() % 2])

    for beside in (("other", "replicate"), ("replicate", "other")):
        mesh = init_device_mesh(device().type, (2, 2, 1), mesh_dim_names=(*beside, "shard"))
        model = fully_shard(one_layer().to(device()), mesh=mesh["replicate", "shard"])
        with pytest.raises(LoCoError, match="tensor, expert or pipeline parallelism"):
            LoCoPlugin(LoCoConfig(**LOCAL)).install(model, ADAM(model.parameters()))

    model, optimizer, loco = plain("ddp", LOCAL, Small(), ADAM)
    small_steps(model, optimizer, range(1))
    with model.no_sync():
        model(1).backward()
    with pytest.raises(LoCoError, match="has not averaged a gradient"):
        optimizer.step()
    with pytest.raises(LoCoError, match="join"), model.join():
        model(2)
    loco.remove()

    frozen = tiny_llama()
    frozen.lm_head.requires_grad_(False)
    model, optimizer, loco = plain("hsdp", LOCAL, frozen)
    train_steps(model, optimizer, range(1))
    model.lm_head.requires_grad_(True)
    with pytest.raises(LoCoError, match=r"lm_head\.weight was unfrozen"):
        model(**batch(1))


def test_wrappers_optimizers_and_loops_that_would_drift_are_refused():
    run_ranks(_refused, **TWO_BY_TWO)


def _shards_across_machines():
    with pytest.raises(LoCoError, match=r"across nodes.*HSDP"):
        plain("hsdp", LOCAL)


def _error_on_one_rank(settings):
    """Behind compute, that rank has also begun a round that no other will join."""
    model, optimizer, loco = plain("ddp", settings, Small(), ADAM)
    small_steps(model, optimizer, range(1))
    if loco._local.overlap and dist.get_rank() == 0:
        small_steps(model, optimizer, range(1, min(slot.start or 8 for slot in loco._local.overlap.slots)))
    if dist.get_rank() == 0:
        with pytest.raises(KeyError):
            try:
                raise KeyError
            finally:
                loco.remove()
    dist.barrier()


def _on_four_nodes():
    _shards_across_machines()
    _error_on_one_rank(LOCAL)
    _error_on_one_rank({"local_steps": 8, "overlap_rounds": True})


def test_shards_that_span_machines_are_refused_and_an_error_waits_for_nobody():
    assert "removed after an error" in run_ranks(_on_four_nodes, world=4, per_node=1).output[0]
