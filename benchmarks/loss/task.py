"""The from-scratch task: a small GPT on the source of Python's standard library, for four ranks."""

import functools
import math
import random
import sysconfig
from pathlib import Path

import torch
import torch.nn.functional as F
from tokenizers import ByteLevelBPETokenizer
from torch import nn

RANKS = 4
STEPS, WARMUP_STEPS = 800, 80
ROWS, LENGTH = 8, 48  # of one rank's batch
VOCABULARY, WIDTH, LAYERS, HEADS = 512, 96, 2, 2
LEARNING_RATE, MAX_GRAD_NORM = 6e-3, 1.0
SPIKE, SPIKE_STEPS = 1e4, (160, 320, 480, 640)
FUTURE = torch.ones(LENGTH, LENGTH, dtype=torch.bool).triu(1)
PASSAGE_LINES, HELD_OUT_FRACTION = 40, 0.05


@functools.cache
def tokens():
    """Return the training and the held-out tokens, from shuffled passages of the library's top-level modules."""
    passages = []
    for path in sorted(Path(sysconfig.get_path("stdlib")).glob("[a-z]*.py")):
        lines = path.read_text(encoding="utf-8").splitlines(keepends=True)
        passages += [
            "".join(lines[start : start + PASSAGE_LINES]) for start in range(0, len(lines), PASSAGE_LINES)
        ]
    random.Random(0).shuffle(passages)
    cut = int(len(passages) * HELD_OUT_FRACTION)
    tokenizer = ByteLevelBPETokenizer()
    tokenizer.train_from_iterator(passages[cut : 4 * cut], vocab_size=VOCABULARY, show_progress=False)
    return tuple(
        torch.tensor([token for each in tokenizer.encode_batch(part) for token in each.ids])
        for part in (passages[cut:], passages[:cut])
    )


def batches(seed, steps=STEPS):
    """Yield `[RANKS, ROWS, LENGTH + 1]` tokens for each step. No token is trained on twice."""
    rows = tokens()[0].unfold(0, LENGTH + 1, LENGTH)
    order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(seed))
    for chosen in order[: steps * RANKS * ROWS].view(steps, RANKS, ROWS):
        yield rows[chosen]


class Block(nn.Module):
    """A pre-norm transformer block without biases."""

    def __init__(self):
        super().__init__()
        self.attention_norm, self.mlp_norm = nn.LayerNorm(WIDTH, bias=False), nn.LayerNorm(WIDTH, bias=False)
        self.qkv, self.mix = nn.Linear(WIDTH, 3 * WIDTH, bias=False), nn.Linear(WIDTH, WIDTH, bias=False)
        self.up, self.down = nn.Linear(WIDTH, 4 * WIDTH, bias=False), nn.Linear(4 * WIDTH, WIDTH, bias=False)

    def forward(self, x):
        """Apply causal attention and the MLP, each with a residual connection."""
        q, k, v = self.qkv(self.attention_norm(x)).unflatten(2, (3, HEADS, -1)).permute(2, 0, 3, 1, 4)
        # Written out, since torch's fused attention is slow in bf16 on CPUs.
        scores = (q @ k.mT / math.sqrt(WIDTH / HEADS)).masked_fill(FUTURE, -math.inf)
        x = x + self.mix((scores.softmax(dim=-1) @ v).transpose(1, 2).flatten(2))
        return x + self.down(F.relu(self.up(self.mlp_norm(x))))


class GPT(nn.Module):
    """The task's model, whose initial weights depend on `seed` alone."""

    def __init__(self, seed):
        super().__init__()
        torch.manual_seed(seed)
        self.words, self.places = nn.Embedding(VOCABULARY, WIDTH), nn.Embedding(LENGTH, WIDTH)
        self.blocks = nn.Sequential(*(Block() for _ in range(LAYERS)))
        self.norm, self.head = nn.LayerNorm(WIDTH, bias=False), nn.Linear(WIDTH, VOCABULARY, bias=False)
        for embedding in (self.words, self.places):
            nn.init.normal_(embedding.weight, std=0.1)

    def layers(self):
        """Return the parts of the model, in the order in which they run."""
        return [self.words, self.places, *self.blocks, self.norm, self.head]

    def forward(self, rows):
        """Return the next-token loss on `rows`."""
        logits = self.head(self.norm(self.blocks(self.words(rows[:, :-1]) + self.places.weight)))
        return F.cross_entropy(logits.flatten(0, 1).float(), rows[:, 1:].flatten())


def build_optimizer(model, rate=LEARNING_RATE, steps=STEPS):
    """Return AdamW, and its schedule of a linear warm-up and a cosine decay."""

    def fraction_of_rate(step):
        return min((step + 1) / WARMUP_STEPS, (1 + math.cos(math.pi * step / steps)) / 2)

    optimizer = torch.optim.AdamW(model.parameters(), rate, betas=(0.9, 0.95), fused=True)
    return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, fraction_of_rate)


def spike(step, rank):
    """Return the factor on a rank's loss in a run with spikes. Each rank has one spike."""
    return SPIKE if step == SPIKE_STEPS[rank] else 1.0


def held_out_rows():
    """Return the held-out tokens as rows of `LENGTH + 1`."""
    return tokens()[1].unfold(0, LENGTH + 1, LENGTH)
