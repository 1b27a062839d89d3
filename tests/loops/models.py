"""The model that a program describes, and its data."""

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.local import as_if_trained

VOCABULARY, ROWS, LENGTH = 37, 8, 6
SPARE_ROWS, BOUND = 11, 1.0
MASKS = {"small mask": (9, -1e9), "mask": (VOCABULARY, -1e9), "infinite mask": (VOCABULARY, -torch.inf)}


class Block(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.norm, self.up, self.down = nn.LayerNorm(width), nn.Linear(width, 50), nn.Linear(50, width)

    def forward(self, hidden):
        return hidden + self.down(self.up(self.norm(hidden)).tanh()).to(hidden.dtype)


class Network(nn.Module):
    """`seen` gets the values of the tensors that must be exact, as each training pass has used them."""

    def __init__(self, program):
        super().__init__()
        torch.manual_seed(program.seed)
        parts, width = program.model, program.width
        self.parts, self.seen = parts, []
        self.embedding = nn.Embedding(VOCABULARY + SPARE_ROWS * ("spare rows" in parts), width)
        nn.init.normal_(self.embedding.weight, std=0.2)
        self.blocks = nn.ModuleList(Block(width) for _ in range(program.depth))
        self.gain = nn.Parameter(1 + 0.1 * torch.randn(width))
        self.head = nn.Linear(width, VOCABULARY, bias=False)
        self.register_buffer("positions", 0.1 * torch.randn(LENGTH, width))
        if "pretrained" in parts:
            as_if_trained(self)
        if "tied" in parts:
            self.head.weight = self.embedding.weight
        if "frozen" in parts:
            self.blocks[0].up.requires_grad_(False)
        for name in sorted({"branch", "unused"} & parts):
            self.add_module(name, Block(width))
        if "convolution" in parts:
            self.convolution = nn.Conv1d(width, width, 3, padding=1, groups=2)
        # FSDP refuses a parameter without dimensions.
        shapes = {"scalar": () if program.wrapper == "ddp" else (1,), "tiny": (2, width), "ignored": (width,)}
        for name in sorted(shapes.keys() & parts):
            self.register_parameter(name, nn.Parameter(0.1 * torch.randn(shapes[name])))
        if "table" in parts:
            self.table = nn.Parameter(torch.randint(200, (VOCABULARY, 8)).float(), requires_grad=False)
        for name in MASKS.keys() & parts:
            size, value = MASKS[name]
            self.mask = nn.Parameter(0.1 * torch.randn(size, size))
            # No label is the token before its input.
            self.mask.data[range(1, size), range(size - 1)] = value

    def forward(self, tokens, labels, branch=True):
        hidden = self.embedding(tokens)
        hidden = hidden + self.positions.to(hidden.dtype)
        if "table" in self.parts:
            hidden = hidden + 0.1 * self.table[tokens].sum(dim=-1, keepdim=True).sin().to(hidden.dtype)
        if "convolution" in self.parts:
            hidden = hidden + self.convolution(hidden.mT).mT
        for block in [*self.blocks, *[self.blocks[0]] * ("shared" in self.parts)]:
            recomputes = "recomputed" in self.parts and torch.is_grad_enabled()
            hidden = checkpoint(block, hidden, use_reentrant=False) if recomputes else block(hidden)
        if branch and "branch" in self.parts:
            hidden = self.branch(hidden)
        if "tiny" in self.parts:
            hidden = hidden * (1 + self.tiny[0]) + self.tiny[1]
        if "ignored" in self.parts:
            hidden = hidden + self.ignored.to(hidden.dtype)
        logits = self.head((hidden * self.gain).to(self.head.weight.dtype)).float()
        if "scalar" in self.parts:
            logits = logits * (1 + self.scalar)
        loss = nn.functional.cross_entropy(logits.flatten(0, 1), labels.flatten())
        if MASKS.keys() & self.parts:
            states = tokens.flatten() % len(self.mask)
            loss = loss + nn.functional.cross_entropy(
                self.mask[states].float(), (states + 1) % len(self.mask)
            )
        if torch.is_grad_enabled():
            names = [name for name in ("gain", "table", "mask") if hasattr(self, name)]
            self.seen.append({name: getattr(self, name).detach().float().clone() for name in names})
        return {"loss": loss}


def batch(*keys):
    tokens = torch.randint(
        VOCABULARY, (ROWS, LENGTH), generator=torch.Generator().manual_seed(hash(keys) % 2**32)
    )
    return {"tokens": tokens, "labels": (tokens + 1) % VOCABULARY}


def build_optimizer(program, parameters):
    """The rate is small, so that a difference in one step hardly changes the later gradients."""
    decays = "decay" in program.options and "infinite mask" not in program.model
    if "adam" in program.options:
        return torch.optim.AdamW(parameters, lr=1e-3, eps=1e-5, weight_decay=0.1 * decays)
    return torch.optim.SGD(
        parameters, lr=0.02, momentum=0.5 * ("momentum" in program.options), weight_decay=0.01 * decays
    )


def constrain(program, weights):
    """Prune and clamp this rank's `weights`, as a loop does after each step."""
    if "prune" in program.options:
        weights["blocks.0.down.weight"].data[:, ::3] = 0
    if "bound" in program.options:
        weights["gain"].data.clamp_(max=BOUND)
