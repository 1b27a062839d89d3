"""What `elastic=True` costs when nothing fails: distilgpt2 is fine-tuned on two hosts, with it and without."""

import functools
import os
import tempfile
import time
import zlib
from pathlib import Path

import torch
import torch.distributed as dist
import transformers as hf

import loco_hf
from benchmarks.pretrained import data
from benchmarks.race.hosts import Link, run_on
from benchmarks.race.measure import longest
from loco_hf import LoCoCallback, LoCoConfig

MODEL = "distilbert/distilgpt2"
LINK, LOCAL_STEPS, STEPS, ROWS, LENGTH = Link(100), 8, 32, 2, 128


class Clock(hf.TrainerCallback):
    """Shapes the link and starts the clock once DDP has sent the first weights."""

    def __init__(self, host):
        self.host = host

    def on_train_begin(self, *_, **__):
        """Start the clock."""
        self.host.shape(LINK.mbit)
        dist.barrier()
        self.began = time.perf_counter()


def measure(records, elastic):
    """Fine-tune once, and record the time, a hash of the weights and the size of a snapshot."""
    # The hosts cannot reach the Hub, so the model is loaded before they are forked.
    ids = torch.tensor(
        hf.AutoTokenizer.from_pretrained(MODEL)("\n".join(data.paragraphs()), verbose=False).input_ids
    )
    rows = [{"input_ids": each, "labels": each} for each in ids.unfold(0, LENGTH, LENGTH)]
    model = hf.AutoModelForCausalLM.from_pretrained(MODEL)
    run_on(Link(), functools.partial(_train, records, elastic, model, rows))


def _train(records, elastic, model, rows, hosts):
    os.environ.update(MASTER_ADDR=hosts[0].address, OMP_NUM_THREADS=str(torch.get_num_threads()))
    with tempfile.TemporaryDirectory() as folder:
        arguments = hf.TrainingArguments(
            folder,
            max_steps=STEPS,
            per_device_train_batch_size=ROWS,
            save_strategy="no",
            ddp_find_unused_parameters=False,
            report_to=[],
            use_cpu=True,
        )
        trainer = hf.Trainer(model, arguments, train_dataset=rows)
        trainer.add_callback(LoCoCallback(LoCoConfig(local_steps=LOCAL_STEPS, elastic=elastic)))
        trainer.add_callback(clock := Clock(hosts[dist.get_rank()]))
        began = time.perf_counter()
        checkpoint = loco_hf.recover(trainer) if elastic else None
        recovering = time.perf_counter() - began
        trainer.train(resume_from_checkpoint=checkpoint)
        seconds = longest(recovering + time.perf_counter() - clock.began)
        size = max((each.stat().st_size for each in Path(folder).glob("**/*.snapshot")), default=0)
    weights = zlib.crc32(torch.nn.utils.parameters_to_vector(model.parameters()).detach().numpy().data)
    if dist.get_rank() == 0:
        records.add(
            "cost", LINK, elastic=elastic, seconds=round(seconds, 1), weights=weights, snapshot_bytes=size
        )
