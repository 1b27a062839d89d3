import torch
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor
from transformers.optimization import Adafactor

from loco_hf.runs.training.adafactor import ShardedAdafactor
from tests.workers import device, run_ranks


def step_both():
    torch.manual_seed(0)
    mesh = init_device_mesh(device().type, (3,))

    def shard(tensor):
        return distribute_tensor(tensor.clone(), mesh, [Shard(0)])

    # Even, uneven and empty shards, of vectors, matrices and stacks of experts.
    shapes = [(5,), (6, 4), (7, 4), (2, 4), (3, 4, 5), (2, 4, 5)]
    whole = [torch.nn.Parameter(torch.randn(shape, device=device())) for shape in shapes]
    sharded = [torch.nn.Parameter(shard(p.detach())) for p in whole]
    unsharded = [torch.nn.Parameter(p.detach().clone()) for p in whole]
    original = Adafactor(whole, lr=0.1, weight_decay=0.1, scale_parameter=False, relative_step=False)
    ours = ShardedAdafactor([{"params": sharded + unsharded, "weight_decay": 0.1}], lr=0.1)
    for step in range(3):
        for p, q, r in zip(whole, sharded, unsharded, strict=True):
            p.grad = torch.randn_like(p) * 4**step  # Growing, so that the update's clip acts.
            q.grad, r.grad = shard(p.grad), p.grad.clone()
        original.step()
        ours.step()
    torch.testing.assert_close([q.full_tensor() for q in sharded], whole)
    torch.testing.assert_close(unsharded, whole)


def test_it_takes_the_steps_of_the_stock_one_on_whole_tensors():
    run_ranks(step_both, world=3)
