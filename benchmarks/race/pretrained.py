"""Race against torchft's DiLoCo on a pretrained model that neither method was tuned on.

    python -m benchmarks.race.pretrained [--output FOLDER]

Every trial runs by the clock on a shaped link, which needs root. What --output already holds is not run again.
"""

import argparse
import functools
import math
import time
from pathlib import Path

import torch
import torch.distributed as dist
import transformers as hf
from torch import nn

from benchmarks.pretrained import data
from benchmarks.pretrained.tasks import IGNORED, keep_tokens, renumber_tokens, tokenize
from benchmarks.race.contenders import start
from benchmarks.race.hosts import Link, run_on
from benchmarks.race.measure import OVERTIME, longest
from benchmarks.race.results import FOLDER, Records, link_of
from benchmarks.race.trials import trial
from benchmarks.speed.hosts import RunFailed
from benchmarks.speed.network import NoNamespaces

MODEL = "distilbert/distilbert-base-uncased"
ROWS, LENGTH, HELD_OUT_ROWS, MASKED_FRACTION = 2, 32, 96, 0.25
# The learning rate, in thousandths, is the same for all. So is the number of steps between two evaluations.
RATE, EVALUATED_EVERY = 0.05, 16
LINKS = [Link(100, 0.005)]
# The target is the loss at which this synchronous run ends.
REFERENCE = trial("bf16", RATE, 64)
# Each side has three settings, which were fixed before any of them ran.
TRIALS = [
    trial("loco", RATE, 96, local_steps=16),
    trial("loco", RATE, 96, local_steps=16, bits=2),
    trial("loco", RATE, 96, local_steps=16, outer_step="matched"),
    trial("diloco", RATE, 96, local_steps=16, outer=(0.7, 0.9)),
    trial("diloco", RATE, 96, local_steps=16, outer=(1.0, 0.5)),
    trial("diloco", RATE, 96, local_steps=16, outer=(0.8, 0.3), fragments=2, delay=2),
    trial("alone", RATE, 128),
]


@functools.cache
def masked_rows():
    """Return rows of Python's manual as `[rows, inputs and labels, LENGTH]`, and the tokens that they use."""
    tokenizer, generator = hf.AutoTokenizer.from_pretrained(MODEL), torch.Generator().manual_seed(0)
    ids, _ = tokenize(tokenizer, data.paragraphs(), LENGTH)
    # The training rows come several times, with other masks.
    ids = torch.cat([ids[:HELD_OUT_ROWS], ids[HELD_OUT_ROWS:].repeat(8, 1)])
    is_masked = torch.rand(ids.shape, generator=generator) < MASKED_FRACTION
    inputs = {
        "ids": ids.masked_fill(is_masked, tokenizer.mask_token_id),
        "labels": ids.where(is_masked, IGNORED),
    }
    tokens = renumber_tokens(inputs, list(inputs))
    return torch.stack(list(inputs.values()), dim=1), tokens


class MaskedLM(nn.Module):
    """The pretrained model, which takes rows of `masked_rows` and returns their loss."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        tokens = masked_rows()[1]
        self.model = keep_tokens(hf.AutoModelForMaskedLM.from_pretrained(MODEL), tokens).eval()
        head = self.model.vocab_projector
        head.bias = nn.Parameter(head.bias[tokens].detach())

    def layers(self):
        """Return two halves of the model. The output layer shares its weight with the embeddings."""
        model, blocks = self.model, self.model.distilbert.transformer.layer
        head = [model.vocab_transform, model.vocab_layer_norm, model.vocab_projector]
        return [nn.ModuleList([model.distilbert.embeddings, *head, *blocks[:3]]), blocks[3:]]

    def forward(self, rows):
        """Return the loss on the masked tokens, computed in fp32 since not every CPU has fast bf16."""
        with torch.autocast("cpu", enabled=False):
            return self.model(rows[:, 0], labels=rows[:, 1].contiguous()).loss


def run(model, entry, target, link, hosts):
    """Train until the loss reaches `target`, and return `(steps, seconds, loss)` at each evaluation.

    The clock stands still during evaluations.
    """
    (rows, _), rank = masked_rows(), dist.get_rank()
    batches = rows[HELD_OUT_ROWS:].split(ROWS)
    end, seconds, curve = entry.length * (1 if target is None else OVERTIME), 0.0, []
    with start(entry.setting, model, hosts) as training:
        for first in range(0, math.ceil(end), EVALUATED_EVERY):
            hosts[rank].shape(link.mbit)
            dist.barrier()
            began = time.perf_counter()
            for step in range(first, first + EVALUATED_EVERY):
                index = step if entry.setting.method == "alone" else 2 * step + rank
                training.step(batches[index][None], entry.rate_at(step + 1))
            seconds += longest(time.perf_counter() - began)
            hosts[rank].shape(None)
            with torch.no_grad():
                dist.all_reduce(loss := training.one_model(model)(rows[rank:HELD_OUT_ROWS:2]) / 2)
            curve.append((first + EVALUATED_EVERY, round(seconds, 1), round(loss.item(), 4)))
            if target is not None and loss <= target:
                break
    return curve


class Runs(Records):
    """The recorded curves of this race."""

    def curve(self, entry, link):
        """Return a trial's curve on `link`, or None if it has not run."""
        rows = self.read("pretrained")
        return next(
            (row["curve"] for row in rows if (row["trial"], link_of(row)) == (str(entry), link)), None
        )

    def measure(self, entry, link, target):
        """Run a trial on `link`, unless it has run."""

        def job(model, hosts):
            curve = run(model, entry, target, link, hosts)
            if dist.get_rank() == 0:
                self.add("pretrained", link, trial=str(entry), curve=curve)

        if self.curve(entry, link) is None:
            print(f"{link}: {entry}", flush=True)
            # The hosts cannot reach the Hub, so the model is loaded before they are forked.
            run_on(link, functools.partial(job, MaskedLM()))

    @property
    def target(self):
        """The loss to reach."""
        return self.curve(REFERENCE, Link())[-1][2]

    def table(self):
        """Tabulate each trial's steps and seconds to the target, or its last loss if it never got there."""
        rows = [["setting", "steps", *map(str, LINKS)], ["---"] * (2 + len(LINKS))]
        for entry in TRIALS:
            ends = [self.curve(entry, link)[-1] for link in LINKS]
            (steps, _, loss), times = ends[0], [f"{seconds:.0f} s" for _, seconds, _ in ends]
            missed = [f"{loss:.3f} after {each}" for each in times]
            rows.append([f"`{entry.setting}`", str(steps), *(times if loss <= self.target else missed)])
        return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main():
    """Run the trials that are missing, and print the table."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--output", type=Path, default=FOLDER, help="by default the recorded race")
    runs = Runs(parser.parse_args().output)
    torch.set_num_threads(1)
    hf.logging.set_verbosity_error()
    hf.logging.disable_progress_bar()
    try:
        runs.measure(REFERENCE, Link(), None)
        for link in LINKS:
            for entry in TRIALS:
                runs.measure(entry, link, runs.target)
    except (NoNamespaces, RunFailed) as error:
        raise SystemExit(str(error)) from None
    print(f"The target loss is {runs.target:.3f}.", runs.table(), sep="\n\n")


if __name__ == "__main__":
    main()
