"""The from-scratch task that all measurements of loss share: a two-layer model on Python's language reference."""

import functools
import json
import random
import statistics
from pathlib import Path
from pydoc_data.topics import topics

import torch
import torch.nn.functional as F
from tokenizers import ByteLevelBPETokenizer
from transformers import AutoModelForCausalLM, LlamaConfig, MixtralConfig, get_cosine_schedule_with_warmup

RESULTS = Path(__file__).parents[1] / "data" / "loss"
RESULTS_VERSION = 1
SEEDS = (0, 1, 2)
RANKS = 2
STEPS, WARMUP_STEPS = 600, 30
ROWS, LENGTH = 8, 32  # of one rank's batch
VOCABULARY = 512
LEARNING_RATE, MAX_GRAD_NORM = 3e-3, 1.0


@functools.cache
def tokens():
    """The training and the held-out tokens. Topics repeat each other, so each paragraph is kept once."""
    paragraphs = sorted({" ".join(each.split()) for text in topics.values() for each in text.split("\n\n")})
    random.Random(0).shuffle(paragraphs)
    cut = len(paragraphs) // 10
    train, held_out = "\n".join(paragraphs[cut:]), "\n".join(paragraphs[:cut])
    tokenizer = ByteLevelBPETokenizer()
    tokenizer.train_from_iterator([train], vocab_size=VOCABULARY, show_progress=False)
    return tuple(torch.tensor(tokenizer.encode(text).ids) for text in (train, held_out))


def batches(seed):
    """Yield `[RANKS, ROWS, LENGTH + 1]` tokens for each step."""
    windows = tokens()[0].unfold(0, LENGTH + 1, 1)
    generator = torch.Generator().manual_seed(seed)
    for _ in range(STEPS):
        yield windows[torch.randint(len(windows), (RANKS, ROWS), generator=generator)]


def build_model(seed, experts=0):
    shape = {
        "vocab_size": VOCABULARY,
        "hidden_size": 64,
        "intermediate_size": 128,
        "num_hidden_layers": 2,
        "num_attention_heads": 2,
        "num_key_value_heads": 2,
        "use_cache": False,
    }
    config = MixtralConfig(num_local_experts=experts, **shape) if experts else LlamaConfig(**shape)
    torch.manual_seed(seed)
    return AutoModelForCausalLM.from_config(config)


def build_optimizer(model, adafactor=False):
    if adafactor:
        optimizer = torch.optim.Adafactor(model.parameters(), lr=0.03)
    else:
        optimizer = torch.optim.AdamW(model.parameters(), LEARNING_RATE, betas=(0.9, 0.95), fused=True)
    return optimizer, get_cosine_schedule_with_warmup(optimizer, WARMUP_STEPS, STEPS)


def loss(model, rows):
    return F.cross_entropy(model(rows[:, :-1]).logits.flatten(0, 1).float(), rows[:, 1:].flatten())


@torch.no_grad()
def held_out_loss(model):
    return loss(model, tokens()[1].unfold(0, LENGTH + 1, LENGTH)).item()


class Results:
    """Finished runs, one JSON line each, so that an interrupted series goes on where it stopped."""

    def __init__(self, path):
        self.path = Path(path)
        rows = map(json.loads, self.path.read_text().splitlines()) if self.path.exists() else ()
        self.rows = {(row["name"], row["seed"]): row for row in rows}
        if any(row["version"] != RESULTS_VERSION for row in self.rows.values()):
            raise SystemExit(f"{path} has another format version. Move it away, or pass another --output.")

    def add(self, name, seed, **figures):
        row = self.rows[name, seed] = {"version": RESULTS_VERSION, "name": name, "seed": seed, **figures}
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            print(json.dumps(row), file=file)

    def seeds(self, *names):
        return [seed for seed in SEEDS if all((name, seed) in self.rows for name in names)]

    def mean(self, name, figure):
        return statistics.mean(self.rows[name, seed][figure] for seed in self.seeds(name))

    def loss_change(self, name, twin):
        """The mean change of held-out loss against the twin on the same seeds, and its range."""
        changes = [
            self.rows[name, seed]["loss"] / self.rows[twin, seed]["loss"] - 1
            for seed in self.seeds(name, twin)
        ]
        if len(changes) < 2:
            return f"{changes[0]:+.2%} (one seed)" if changes else "no twin yet"
        return f"{statistics.mean(changes):+.2%} ({min(changes):+.2%} to {max(changes):+.2%})"
