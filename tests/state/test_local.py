"""Checkpoints under local steps: exact from any step, and usable in any other run."""

import copy
import math

import pytest
import torch
import torch.distributed as dist
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from transformers import EarlyStoppingCallback, LlamaForCausalLM, TrainerCallback

from tests import older
from tests.local import ADAM, TWO_BY_TWO, Small, is_one, one_layer, small_steps, whole
from tests.training import accelerated, accelerated_steps, batch, local, logged, lora, make_trainer, plain
from tests.workers import device, run_ranks

H, STEPS = 4, 9
ADAMW = {"optim": "adamw_torch", "learning_rate": 1e-2, "lr_scheduler_type": "linear"}


def _scaled_run(settings, dtype, folder=None, save_at=(), load_at=None, ours_first=False):
    """The last node overflows once, and so has its own loss scale."""
    scaler = torch.amp.GradScaler(device().type, 16.0, enabled=dtype == torch.float32)
    model, optimizer, loco = plain("ddp", settings, Small().to(dtype), ADAM, scaler)
    parts = (model, optimizer, scaler)
    if load_at is not None:
        for turn in ("ours", "theirs")[:: 1 if ours_first else -1]:
            if turn == "ours":
                loco.load(folder / str(load_at))
                continue
            for part, state in zip(parts, torch.load(folder / f"{load_at}.pt"), strict=True):
                part.load_state_dict(state)
    for step in range(load_at or 0, STEPS):
        overflows = step == 3 and dist.get_rank() == 5 and scaler.is_enabled()
        scaler.scale(model(step) * (math.inf if overflows else 1)).backward()
        scaler.step(optimizer)
        scaler.update()
        optimizer.zero_grad()
        if step + 1 in save_at:
            # On odd steps the model is saved as the first node has it.
            if step % 2:
                loco.synchronize()
            if dist.get_rank() == 0:
                torch.save([part.state_dict() for part in parts], folder / f"{step + 1}.pt")
            loco.save(folder / str(step + 1))
            assert is_one(whole(model))
    loco.remove()
    stats = loco.stats()
    return whole(model), model.module.norm.running_var.cpu(), scaler.get_scale(), stats["loco/gradient_error"]


def _plain_resumes(folder):
    for index, (settings, dtype, stops) in enumerate(
        [
            ({"local_steps": H}, torch.float32, (4, 5)),
            ({"local_steps": H, "outer_step": "nesterov", "sync_start": 2}, torch.bfloat16, (1, 6)),
            ({"local_steps": H, "overlap_rounds": True}, torch.float32, (6, 7)),
        ]
    ):
        (place := folder / str(index)).mkdir(exist_ok=True)
        unbroken = _scaled_run(settings, dtype)
        assert is_one(unbroken[0]) and is_one(unbroken[1])
        runs = [_scaled_run(settings, dtype, place, save_at=stops)]
        runs += [_scaled_run(settings, dtype, place, load_at=stop, ours_first=stop > 4) for stop in stops]
        for run in runs:
            torch.testing.assert_close(run, unbroken, rtol=0, atol=0)


@pytest.mark.slow
def test_saving_changes_nothing_and_a_plain_loop_resumes_exactly(tmp_path):
    """With three ranks in a node, the order of a sum shows."""
    output = run_ranks(_plain_resumes, tmp_path, world=6, per_node=3, timeout=250).output[0]
    assert "zero error" not in output and "weights are not those" not in output
    assert output.count("between two rounds") == 2


def _accelerate_resumes(folder):
    for kind in ("ddp", "hsdp"):
        ends = []
        for resumes in (False, True):
            model, optimizer, loco, accelerator = accelerated(kind, {"local_steps": H}, one_layer())
            if resumes:
                accelerator.load_state(str(folder / kind))
            else:
                accelerated_steps(model, optimizer, accelerator, range(2))
                accelerator.save_state(str(folder / kind))
                dist.barrier()
            assert is_one(whole(model))
            accelerated_steps(model, optimizer, accelerator, range(2, 5))
            loco.remove()
            ends.append(whole(model))
        assert torch.equal(*ends) and is_one(ends[0])


def test_accelerate_saves_one_model_and_resumes_exactly(tmp_path):
    run_ranks(_accelerate_resumes, tmp_path, **TWO_BY_TWO)


class Watch(TrainerCallback):
    def __init__(self):
        self.seen, self.moments = {}, {}

    def on_evaluate(self, args, state, control, model, optimizer, **_):
        self.seen[state.global_step] = whole(model)
        assert is_one(self.seen[state.global_step])
        moments = (each["exp_avg"] for each in optimizer.state.values())
        self.moments[state.global_step] = sum(local(each).double().square().sum().item() for each in moments)


def _trainer_resumes(kind, folder, build, **options):
    def train(name, resume=None, **changes):
        watch = Watch()
        settings = {"max_steps": 9, "eval_strategy": "steps", "eval_steps": 3, **ADAMW, **options, **changes}
        trainer = make_trainer(kind, {"local_steps": H}, folder / name, build(), [watch], **settings)
        trainer.train(resume_from_checkpoint=resume)
        return trainer, watch

    first, watch = train("first", save_strategy="steps", save_steps=3)
    resumed, _ = train("resumed", str(folder / "first" / "checkpoint-6"), save_strategy="steps", save_steps=3)
    undisturbed = [train("undisturbed", eval_strategy="no")[0]] if kind == "ddp" else []
    for other in (resumed, *undisturbed):
        assert torch.equal(whole(other.model), whole(first.model)) and logged(other) == logged(first)
    for key in ("eval_loss", "loco/bytes_sent", "loco/relative_error", "loco/error_norm"):
        # The history that a checkpoint has is the first rank's.
        assert logged(resumed, key)[-1:] == logged(first, key)[-1:]
    assert torch.equal(whole(first.model), watch.seen[9])
    return watch


@pytest.mark.parametrize("build", [one_layer, lora])
def test_the_trainer_under_ddp_evaluates_and_saves_one_model_and_resumes_exactly(build, tmp_path):
    watch = run_ranks(_trainer_resumes, "ddp", tmp_path, build)[0]
    if build is one_layer:
        assert torch.equal(
            whole(LlamaForCausalLM.from_pretrained(tmp_path / "first" / "checkpoint-6")), watch.seen[6]
        )


@pytest.mark.slow
@pytest.mark.skipif(
    not older.RESTORES_SHARDED_OPTIMIZER,
    reason="this version cannot resume a sharded optimizer, even without LoCo",
)
def test_so_it_does_under_hsdp_and_a_sharded_checkpoint_has_one_nodes_moments(tmp_path):
    sharded = {"state_dict_type": "SHARDED_STATE_DICT"}
    watches = run_ranks(
        _trainer_resumes, "hsdp", tmp_path, one_layer, fsdp_config=sharded, timeout=250, **TWO_BY_TWO
    )
    dcp_to_torch_save(tmp_path / "first" / "checkpoint-6" / "optimizer_0", tmp_path / "optimizer.pt")
    saved = torch.load(tmp_path / "optimizer.pt")["optimizer"]["state"].values()
    by_node = [sum(watch.moments[6] for watch in node) for node in (watches[:2], watches[2:])]
    assert sum(each["exp_avg"].double().square().sum().item() for each in saved) == pytest.approx(by_node[0])
    assert by_node[1] != pytest.approx(by_node[0])


def _train(settings, folder, resume=None, **changes):
    trainer = make_trainer("ddp", settings, folder, **{"max_steps": 10, **ADAMW, **changes})
    trainer.train(resume_from_checkpoint=resume and str(resume))
    assert is_one(whole(trainer.model))
    if resume:
        first_step = int(resume.name.removeprefix("checkpoint-"))
        assert logged(trainer)[first_step] < logged(trainer)[0] - 0.2
    return trainer


def _other_runs(folder):
    saves = {"save_strategy": "steps", "save_steps": 6}
    _train({"local_steps": H}, folder / "local", **saves)
    checkpoint = folder / "local" / "checkpoint-6"
    # The round that began at step 4 is overdue, and the next fall on even steps.
    shorter = _train({"local_steps": 2, "outer_step": "mean"}, folder, checkpoint)
    assert logged(shorter, "loco/rounds")[5:] == [1, 2, 3, 3, 4]
    _train(None, folder, checkpoint)
    _train({}, folder / "synchronous", checkpoint, **saves)
    _train({"local_steps": H}, folder, folder / "synchronous" / "checkpoint-10", max_steps=12)
    _train({"local_steps": H}, folder / "light", save_only_model=True, **saves)
    _train({"local_steps": H}, folder, folder / "light" / "checkpoint-6")


def _on_more_nodes(folder):
    _train({"local_steps": H}, folder, folder / "local" / "checkpoint-6")


def test_a_checkpoint_resumes_in_any_other_run_with_a_warning(tmp_path):
    output = (
        run_ranks(_other_runs, tmp_path).output[0] + run_ranks(_on_more_nodes, tmp_path, world=3).output[0]
    )
    for cause in (
        "with local steps, and this run has none",
        "without local steps",
        "does not exist",
        "world size 2",
    ):
        assert cause in output
    assert output.count("All ranks start from the one model and optimizer state that were loaded") == 4


def _best_model(folder):
    watch = Watch()
    each_third = {"eval_strategy": "steps", "eval_steps": 3, "save_strategy": "steps", "save_steps": 3}
    # The highest loss counts as best, so the first checkpoint is, and the second stops the run.
    best = {"load_best_model_at_end": True, "metric_for_best_model": "loss", "greater_is_better": True}
    trainer = _train(
        {"local_steps": H}, folder, callbacks=[watch, EarlyStoppingCallback(1)], **each_third, **best
    )
    assert list(watch.seen) == [3, 6] and torch.equal(whole(trainer.model), watch.seen[3])


def _loaded_weights(folder):
    settings = {"local_steps": H}
    model, optimizer, loco = plain("ddp", settings, Small(), ADAM)
    first, start = copy.deepcopy(model.state_dict()), whole(model)
    small_steps(model, optimizer, range(6))
    state = loco.state_dict()

    def goes_on_from_the_start():
        model.load_state_dict(first)
        model(0)
        assert torch.equal(whole(model), start)
        loco.synchronize()
        assert torch.equal(whole(model), start)

    # In mid-round, while one model is shown, and beside a state that was saved with other weights.
    goes_on_from_the_start()
    small_steps(model, optimizer, range(1))
    loco.synchronize()
    goes_on_from_the_start()
    loco.load_state_dict(state)
    goes_on_from_the_start()

    # Each node's own, as when a moving average has been swapped in and out.
    small_steps(model, optimizer, range(1))
    model.load_state_dict(copy.deepcopy(model.state_dict()))
    small_steps(model, optimizer, range(1))
    assert is_one(whole(model))
    loco.remove()

    model, optimizer, loco = plain("ddp", settings)
    torch.nn.init.constant_(model.module.model.norm.weight, 1 + dist.get_rank())
    model(**batch(0))
    loco.remove()
    assert is_one(whole(model)) and (model.module.model.norm.weight == 1.5).all()


def _weights_from_elsewhere(folder):
    _loaded_weights(folder), _best_model(folder)


def test_weights_that_the_user_loads_stay_as_loaded(tmp_path):
    output = run_ranks(_weights_from_elsewhere, tmp_path).output[0]
    assert output.count("weights are not those that were saved") == 1
    assert output.count("began this round from different weights") == 2
