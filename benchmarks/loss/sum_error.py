"""Measure how far the codec's output is from the gradient, in one step and summed over 40, on the same gradients.

python -m benchmarks.loss.sum_error
"""

import itertools

import torch

from benchmarks.loss import task
from loco_hf import LoCoConfig
from loco_hf.codec import Feedback, Format, Segment, Segments, Tally, select_backend
from loco_hf.codec.format import row_length

FIRST_STEP, STEPS = 100, 40

SETTINGS = {
    "default": {},
    "beta=0": {"beta": 0},
    "beta=0.2": {"beta": 0.2},
    "beta=1": {"beta": 1},
    "column_scales=False": {"column_scales": False},
    "error_bits=32": {"error_bits": 32},
    "error_bits=4": {"error_bits": 4},
    "block_size=2048": {"block_size": 2048},
    "block_size=2048, beta=0": {"block_size": 2048, "beta": 0},
    "bits=8": {"bits": 8},
    "bits=2": {"bits": 2},
    "bits=2, beta=0": {"bits": 2, "beta": 0},
    "bits=1": {"bits": 1},
    "bits=1, beta=0": {"bits": 1, "beta": 0},
    **{
        f"scale=2**{power}, beta={beta}": {"scale": 2**power, "beta": beta}
        for power in (10, 12, 19)
        for beta in (0, 0.2, 0.5, 0.75, 1)
    },
}


def record_gradients():
    """Train uncompressed, and return the parameters' shapes and `[STEPS, RANKS, values]` gradients."""
    model = task.GPT(seed=0)
    optimizer, schedule = task.build_optimizer(model)
    parameters, recorded = list(model.parameters()), []
    for batch in itertools.islice(task.batches(seed=0), FIRST_STEP + STEPS):
        by_rank = [torch.autograd.grad(model(rows), parameters) for rows in batch]
        recorded.append(torch.stack([torch.nn.utils.parameters_to_vector(each) for each in by_rank]))
        for parameter, *gradients in zip(parameters, *by_rank, strict=True):
            parameter.grad = sum(gradients) / task.RANKS
        torch.nn.utils.clip_grad_norm_(parameters, task.MAX_GRAD_NORM)
        optimizer.step()
        schedule.step()
    return [parameter.shape for parameter in parameters], torch.stack(recorded[FIRST_STEP:])


def receive(config, shapes, gradients):
    """Return the mean that each step would decode, and the fraction of values that were clipped."""
    device, beta = gradients.device, config.effective_beta
    backend = select_backend("auto", device)
    wire, stored = Format.of_gradients(config), Format.of_error(config)
    sizes = [shape.numel() for shape in shapes]
    starts = itertools.accumulate(sizes, initial=0)
    error_blocks = itertools.accumulate(map(wire.blocks, sizes), initial=0)
    segments = Segments(map(Segment, starts, sizes, error_blocks, map(row_length, shapes)), config.block_size)
    errors = stored.empty(task.RANKS, segments.blocks, device=device).zero_()
    messages = wire.empty(task.RANKS, segments.blocks, device=device)
    means, tally = torch.empty_like(gradients[:, 0]), torch.zeros(len(Tally), dtype=torch.float64)
    for step, mean in zip(gradients, means, strict=True):
        for gradient, message, error in zip(step, messages, errors, strict=True):
            feedback = Feedback(error, stored, beta) if beta else None
            backend.encode(gradient, segments, wire, message, feedback=feedback, tally=tally)
        backend.decode(messages, segments, wire, mean, factor=1 / task.RANKS)
    return means, tally[Tally.CLIPPED] / gradients.numel()


def main():
    """Print the errors of each setting."""
    torch.set_num_threads(1)
    shapes, gradients = record_gradients()
    exact = gradients.mean(dim=1)
    print("| setting | error of one step | error of the sum | clipped |\n|---|---|---|---|")
    for name, settings in SETTINGS.items():
        received, clipped = receive(LoCoConfig(**settings), shapes, gradients)
        one, summed = (
            (received - exact).norm() / exact.norm(),
            (received - exact).sum(0).norm() / exact.sum(0).norm(),
        )
        print(f"| `{name}` | {one:.3f} | {summed:.3f} | {clipped:.1%} |")


if __name__ == "__main__":
    main()
