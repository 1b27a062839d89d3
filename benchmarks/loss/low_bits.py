"""Why error feedback hurts at 1 and 2 bits, and what mends it: two ranks simulated in one process.

    python -m benchmarks.loss.low_bits [NAME ...]

The rules are written out here, apart from the codec, since most of them are ones that it does not ship.
"""

import argparse
from dataclasses import dataclass

import torch

from benchmarks.loss import task

BLOCK = 64


def mean_magnitude(x):
    return x.abs().mean(dim=-1, keepdim=True)


def signs(h, g):
    return torch.copysign(mean_magnitude(h), h)


def signs_scaled_by_gradient(h, g):
    return torch.copysign(mean_magnitude(g), h)


def signs_scaled_by_rms(h, g):
    return torch.copysign(h.square().mean(dim=-1, keepdim=True).sqrt(), h)


def peak_levels(h, g):
    """The 4-bit rule with 2 bits: -2, -1, 0 and 1, with the block's peak at -2."""
    low, high = h.amin(dim=-1, keepdim=True), h.amax(dim=-1, keepdim=True)
    step = low.where(-low >= high, high) / -2
    return (h * (1 / step).nan_to_num(0, 0, 0)).round_().clamp_(-2, 1) * step


def odd_levels(h, g):
    """-3, -1, 1 and 3, spaced as is best for normally distributed values."""
    step = 0.625 * mean_magnitude(h)
    return torch.copysign((h.abs() > 2 * step) * (2 * step) + step, h)


@dataclass(frozen=True)
class Rule:
    quantize: object
    beta: float = 0.0
    bound: float | None = None
    """Hold the error to this multiple of the block's mean gradient magnitude."""
    stored_bound: float | None = None
    """The same, but as the error is stored: against the gradient it came from, not the one it is added to."""
    keep: float = 1.0
    """The share of the updated error that is kept for the next step."""
    only: object = None
    """Keep an error only for the parameters whose name passes this test."""


RULES = {
    "uncompressed": Rule(lambda h, g: h),
    "1bit": Rule(signs),
    "1bit-beta0.2": Rule(signs, 0.2),
    "1bit-beta0.2-bound1": Rule(signs, 0.2, bound=1),
    "1bit-beta0.2-embedding-only": Rule(signs, 0.2, only=lambda name: "embed" in name),
    "1bit-beta0.2-head-only": Rule(signs, 0.2, only=lambda name: "lm_head" in name),
    "1bit-beta0.2-layers-only": Rule(signs, 0.2, only=lambda name: "layers" in name),
    "1bit-beta0.25-keep0.8": Rule(signs, 0.25, keep=0.8),
    "1bit-beta1": Rule(signs, 1),
    "1bit-beta1-bound0.5": Rule(signs, 1, bound=0.5),
    "1bit-beta1-bound1": Rule(signs, 1, bound=1),
    "1bit-beta1-bound1-gradient-scale": Rule(signs_scaled_by_gradient, 1, bound=1),
    "1bit-beta1-bound1-rms-scale": Rule(signs_scaled_by_rms, 1, bound=1),
    "1bit-beta1-bound2-gradient-scale": Rule(signs_scaled_by_gradient, 1, bound=2),
    "1bit-beta1-keep0.5": Rule(signs, 1, keep=0.5),
    "1bit-beta1-keep0.75": Rule(signs, 1, keep=0.75),
    "1bit-beta1-stored-bound1": Rule(signs, 1, stored_bound=1),  # shipped
    "1bit-beta1-stored-bound2": Rule(signs, 1, stored_bound=2),
    "2bit": Rule(peak_levels),
    "2bit-beta0.5": Rule(peak_levels, 0.5),
    "2bit-beta0.5-bound1": Rule(peak_levels, 0.5, bound=1),
    "2bit-beta0.5-stored-bound1": Rule(peak_levels, 0.5, stored_bound=1),
    "2bit-beta1-bound1": Rule(peak_levels, 1, bound=1),
    "2bit-beta1-keep0.5": Rule(peak_levels, 1, keep=0.5),
    "2bit-beta1-stored-bound1": Rule(peak_levels, 1, stored_bound=1),  # shipped
    "2bit-odd": Rule(odd_levels),
    "2bit-odd-beta0.5-bound1": Rule(odd_levels, 0.5, bound=1),
    "2bit-odd-beta1-bound1": Rule(odd_levels, 1, bound=1),
    "2bit-odd-beta1-keep0.75": Rule(odd_levels, 1, keep=0.75),
    "2bit-odd-beta1-stored-bound1": Rule(odd_levels, 1, stored_bound=1),
}


def train(rule, seed):
    model = task.build_model(seed)
    optimizer, schedule = task.build_optimizer(model)
    names, parameters = zip(*model.named_parameters(), strict=True)
    sizes = [parameter.numel() for parameter in parameters]
    mean = torch.zeros(sum(sizes))
    for parameter, piece in zip(parameters, mean.split(sizes), strict=True):
        parameter.grad = piece.view_as(parameter)
    betas = torch.tensor([rule.beta if rule.only is None or rule.only(name) else 0.0 for name in names])
    beta = betas.repeat_interleave(torch.tensor(sizes) // BLOCK).unsqueeze(1)
    g, e = torch.zeros(2, task.RANKS, len(beta), BLOCK)
    error_ratios = []

    for step, batch in enumerate(task.batches(seed), start=1):
        for rank, rows in enumerate(batch):
            gradients = torch.autograd.grad(task.loss(model, rows), parameters)
            torch.cat([gradient.flatten() for gradient in gradients], out=g[rank].view(-1))
        if rule.bound is not None:
            limit = rule.bound * mean_magnitude(g)
            e.clamp_(-limit, limit)
        if step % 10 == 0:
            error_ratios.append(e.norm() / g.norm())
        d = rule.quantize(g + e, g)
        # The paper's (1 - beta) * e + beta * (h - d), with h = g + e multiplied out.
        e.addcmul_(beta, g - d).mul_(rule.keep)
        if rule.stored_bound is not None:
            limit = rule.stored_bound * mean_magnitude(g)
            e.clamp_(-limit, limit)
        if step % 512 == 0:
            e.zero_()
        torch.mean(d, dim=0, out=mean.view(-1, BLOCK))
        mean.mul_((task.MAX_GRAD_NORM / mean.norm()).clamp(max=1))
        optimizer.step()
        schedule.step()
    return {"loss": task.held_out_loss(model), "error_ratio": torch.stack(error_ratios).mean().item()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help="rules to run; all by default")
    parser.add_argument("--seeds", nargs="+", type=int, choices=task.SEEDS, default=[0])
    parser.add_argument("--output", default=task.RESULTS / "low_bits.jsonl")
    args = parser.parse_args()
    if unknown := set(args.names) - set(RULES):
        parser.error(f"unknown rules {sorted(unknown)}; choose from {list(RULES)}")
    torch.set_num_threads(1)
    # Errors decay into denormals where the gradient is zero, which is slow.
    torch.set_flush_denormal(True)
    results = task.Results(args.output)
    print("| rule | held-out loss against uncompressed | error / gradient |\n|---|---|---|")
    for name in args.names or RULES:
        for seed in args.seeds:
            if (name, seed) not in results.rows:
                results.add(name, seed, **train(RULES[name], seed))
        change = results.loss_change(name, "uncompressed")
        print(f"| {name} | {change} | {results.mean(name, 'error_ratio'):.2f} |", flush=True)


if __name__ == "__main__":
    main()
