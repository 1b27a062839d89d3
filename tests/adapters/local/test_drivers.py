"""What Accelerate and the Trainer do under local steps, besides checkpoints."""

import torch
import torch.distributed as dist
from accelerate.data_loader import DataLoaderDispatcher
from torch import nn
from torch.utils.data import DataLoader
from transformers import Trainer

from tests.local import ADAM, TWO_BY_TWO, is_one, one_layer, small_steps, whole
from tests.training import (
    accelerated,
    accelerated_steps,
    batch,
    dataset,
    distance,
    logged,
    make_trainer,
    plain,
    tiny_llama,
)
from tests.workers import device, run_ranks

H = 4


def _evaluations(kind):
    ends = []
    for evaluates in (False, True):
        model, optimizer, loco, accelerator = accelerated(kind, {"local_steps": H}, one_layer())
        held_out = accelerator.prepare(DataLoader(dataset(8), batch_size=2))
        accelerated_steps(model, optimizer, accelerator, range(2))
        assert not is_one(whole(model))
        model.eval()
        # Gradients are left on.
        for _ in held_out if evaluates else ():
            assert is_one(model(**batch(0, rank=0)).loss.detach())
        model.train()
        accelerated_steps(model, optimizer, accelerator, range(2, 5))
        loco.remove()
        ends.append(whole(model))
    assert torch.equal(*ends)


class Gathering(Trainer):
    def compute_loss(self, *args, **kwargs):
        loss = super().compute_loss(*args, **kwargs)
        assert len(self.accelerator.gather(loss.detach())) == 4
        return loss


def _token_counts(folder):
    """Rank r labels r + 1 tokens of each row; in the second step, the last node has no label at all."""
    trainer = make_trainer("ddp", {"local_steps": H}, folder, max_steps=2, max_grad_norm=0)
    trainer.__class__, steps, seen = Gathering, iter(range(9)), []

    def rows(rank, step=0):
        ids = batch(step, rank)["input_ids"].cpu()
        labels = ids.clone()
        labels[:, 0 if step == 1 and rank > 1 else rank + 2 :] = -100
        return {"input_ids": ids, "labels": labels}

    trainer.data_collator = lambda _: rows(dist.get_rank(), next(steps))
    trainer.model.register_forward_pre_hook(lambda model, _: seen.append(whole(model)))
    trainer.train()

    node, expected = dist.get_rank() // 2, tiny_llama()
    parts = [rows(rank) for rank in (2 * node, 2 * node + 1)]
    expected(**{key: torch.cat([part[key] for part in parts]) for key in parts[0]}).loss.backward()
    gradient = torch.cat([each.grad.flatten() for each in expected.parameters()])
    assert distance(seen[0] - seen[1], 0.1 * gradient) < 1e-3
    assert torch.tensor(logged(trainer)).isfinite().all() and whole(trainer.model).isfinite().all()


class OneRow(nn.Linear):
    """Its second shard is empty."""

    def forward(self, step):
        return super().forward(torch.full((7,), step + 1.0 + dist.get_rank(), device=device())).square().sum()


def _empty_shards(folder):
    torch.manual_seed(0)
    model, optimizer, loco = plain("hsdp", {"local_steps": 2}, OneRow(7, 1), ADAM)
    small_steps(model, optimizer, range(3))
    loco.save(folder)
    loco.load(folder)
    small_steps(model, optimizer, range(3, 4))
    assert is_one(whole(model))
    loco.remove()


def _dispatched():
    model, optimizer, loco, accelerator = accelerated("ddp", {"local_steps": H})
    loco.remove()
    accelerator.dataloader_config.dispatch_batches = True
    assert isinstance(accelerator.prepare(DataLoader(dataset(8))), DataLoaderDispatcher)
    loco.install(model, optimizer, accelerator).remove()


def _all(folder):
    _evaluations("ddp"), _evaluations("hsdp"), _token_counts(folder), _empty_shards(folder), _dispatched()


def test_evaluations_see_one_model_losses_are_the_nodes_mean_and_what_still_waits_is_named(tmp_path):
    output = run_ranks(_all, tmp_path, **TWO_BY_TWO).output[0]
    assert output.count("Gathering gathers figures") == output.count("dispatch_batches=False") == 1
    assert "between two rounds" not in output and "zero error" not in output
