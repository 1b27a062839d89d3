"""The training script of the nodes: the small GPT of the from-scratch task, under the Trainer."""

import os
import sys
import time
import zlib

import psutil
import torch
import torch.distributed as dist
from transformers import PrinterCallback, Trainer, TrainerCallback, TrainingArguments

import loco_hf
from benchmarks.elastic.cluster import own_folder, record
from benchmarks.loss import task
from loco_hf import LoCoCallback, LoCoConfig

LOCAL_STEPS = 8
TOKENS_NAME = "tokens.pt"


class Model(task.GPT):
    """The task's model, called as the Trainer does."""

    def forward(self, rows):
        """Return the loss."""
        return {"loss": super().forward(rows)}


class Recorder(TrainerCallback):
    """Records the end of each step."""

    def on_step_end(self, args, state, control, **_):
        """Record the step and the number of nodes."""
        record("step", step=state.global_step, size=args.world_size)


def main(steps, seed):
    """Train, and record when each part of the start ended, and at the end the held-out loss."""
    # The process's own start time is only as exact as the machine's boot time, which is in whole seconds.
    age = time.clock_gettime(time.CLOCK_BOOTTIME) - (psutil.Process().create_time() - psutil.boot_time())
    record("imported", launched=time.time() - age)
    arguments = TrainingArguments(
        str(own_folder()),
        max_steps=int(steps),
        seed=int(seed),
        per_device_train_batch_size=task.ROWS,
        learning_rate=task.LEARNING_RATE,
        warmup_steps=task.WARMUP_STEPS,
        lr_scheduler_type="cosine",
        logging_strategy="no",
        save_strategy="no",
        ddp_find_unused_parameters=False,
        disable_tqdm=True,
        report_to=[],
        use_cpu=True,
    )
    rows, held_out = (
        each.unfold(0, task.LENGTH + 1, task.LENGTH)
        for each in torch.load(own_folder().parent.parent / TOKENS_NAME, weights_only=True)
    )
    model = Model(int(seed))
    trainer = Trainer(
        model, arguments, lambda rows: {"rows": torch.stack(rows)}, rows, callbacks=[Recorder()]
    )
    trainer.remove_callback(PrinterCallback)
    timeout = float(os.environ["LOCO_ELASTIC_TIMEOUT"])
    trainer.add_callback(
        LoCoCallback(LoCoConfig(local_steps=LOCAL_STEPS, elastic=True, elastic_timeout=timeout))
    )
    record("built")
    checkpoint = loco_hf.recover(trainer)
    record("recovered")
    trainer.train(resume_from_checkpoint=checkpoint)
    with torch.no_grad():
        loss = model(held_out[:1024])["loss"].item()
    weights = zlib.crc32(torch.nn.utils.parameters_to_vector(model.parameters()).detach().numpy().tobytes())
    record("end", step=trainer.state.global_step, loss=loss, weights=weights, size=dist.get_world_size())


if __name__ == "__main__":
    main(*sys.argv[1:])
