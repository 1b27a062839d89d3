"""The checks that an elastic run was launched, and is written, so that it could recover."""

import os
from typing import NoReturn

from loco_hf.comm import world
from loco_hf.config import LoCoConfig
from loco_hf.errors import LoCoError


def refuse_without_recover() -> NoReturn:
    """Stop a run that has `elastic=True`, and is about to train without a call of `recover`."""
    raise LoCoError(
        "elastic=True needs a call of loco_hf.recover(), or each restart would begin at step 0. With the Trainer, call "
        "trainer.train(resume_from_checkpoint=loco_hf.recover(trainer)). With LoCoPlugin, call "
        "loco_hf.recover(plugin) after install()."
    )


def check_launch(config: LoCoConfig) -> None:
    """Raise `LoCoError` if the run keeps no snapshots, or was started in a way under which a restart would fail."""
    if not config.elastic:
        raise LoCoError(
            "recover() needs LoCoConfig(local_steps=..., elastic=True), or no node keeps a snapshot."
        )
    if os.environ.get("TORCHELASTIC_USE_AGENT_STORE") == "True":
        raise LoCoError(
            "With elastic=True, start torchrun with `--rdzv-backend c10d`, and with "
            "TORCH_DISABLE_SHARE_RDZV_TCP_STORE=1 in its own environment on every node. Otherwise the workers hang "
            "when a node joins."
        )
    if os.environ.get("TORCHELASTIC_MAX_RESTARTS") == "0":
        world.warn(
            "LoCo: torchrun will not restart the workers after a node is lost. Give it `--max-restarts 100`."
        )
    if world.size() == 1 and "TORCHELASTIC_RUN_ID" in os.environ:
        raise LoCoError(
            "elastic=True needs local steps, and those need at least two processes. Have torchrun wait for a second "
            "node, with `--nnodes 2:N`."
        )
