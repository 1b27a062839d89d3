"""A run that was killed while it saved resumes to the same model as an unbroken one."""

import torch

from tests.adapters.trainer.test_loading import SHORT, users_trainer
from tests.state.test_resume import on_first_rank
from tests.training import tiny_llama, weights
from tests.workers import run_ranks


def resume_after_kills(folder):
    def train(resume):
        trainer = users_trainer("ddp", tiny_llama(), folder, **SHORT)
        trainer.train(resume_from_checkpoint=resume)
        assert trainer.state.global_step == 3
        return weights(trainer.model)

    whole = train(None)
    on_first_rank(lambda: (folder / "checkpoint-3/trainer_state.json").write_text('{"global_st'))
    assert torch.equal(train(True), whole)
    on_first_rank(lambda: None)
    # Now the last checkpoint is whole again, and nothing is left to train.
    assert torch.equal(train(True), whole)


def test_an_incomplete_checkpoint_is_passed_over_and_no_step_is_added(tmp_path):
    output = run_ranks(resume_after_kills, tmp_path).output[0]
    assert output.count("checkpoint-3 is incomplete, so the run resumes from") == 1
