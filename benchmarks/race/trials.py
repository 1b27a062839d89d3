"""Every trial of the race, and its links. Each method has the same number, chosen in turns from the earlier ones."""

from typing import Any

from benchmarks.race.contenders import Setting
from benchmarks.race.hosts import Link
from benchmarks.race.measure import Trial

LINKS = [Link(10, 0.02), Link(100, 0.005), Link(1000, 0.001), Link()]


def trial(method: str, rate: float, length: int, accumulate: int = 1, **options: Any) -> Trial:
    """Build a trial from a learning rate in thousandths, and the method's own options."""
    return Trial(Setting(method, accumulate, options), rate / 1000, length)


# The target is the lowest loss at which one of these ends.
REFERENCE = [trial("bf16", rate, 512) for rate in (3, 6, 12)]

TRIALS = [
    *REFERENCE,
    trial("bf16", 8, 640, accumulate=2),
    trial("bf16", 8, 896, accumulate=4),
    trial("alone", 6, 768),
    trial("powersgd", 6, 640, rank=4),
    trial("powersgd", 6, 576, rank=16),
    trial("localsgd", 8, 640, local_steps=16),
    trial("localsgd", 8, 704, local_steps=64),
    trial("diloco", 6, 640, local_steps=16, outer=(0.7, 0.9)),
    trial("diloco", 6, 640, local_steps=16, outer=(1.0, 0.5)),
    trial("loco", 6, 544),
    trial("loco", 8, 640, accumulate=2),
    trial("bf16", 12, 1024, accumulate=8),
    trial("bf16", 6, 608, accumulate=2),
    trial("alone", 4, 1024),
    trial("localsgd", 6, 640, local_steps=32),
    trial("localsgd", 8, 704, accumulate=2, local_steps=32),
    trial("diloco", 6, 640, local_steps=32, outer=(1.0, 0.3), fragments=2, delay=2),
    trial("loco", 8, 800, accumulate=4, bits=2),
    trial("powersgd", 8, 704, accumulate=2, rank=16),
    trial("powersgd", 6, 704, rank=8),
    trial("powersgd", 8, 896, accumulate=4, rank=8),
    trial("localsgd", 8, 832, local_steps=64),
    trial("localsgd", 8, 1024, local_steps=128),
    trial("diloco", 6, 832, local_steps=64, outer=(1.0, 0.3), fragments=2, delay=8),
    trial("diloco", 8, 640, local_steps=16, outer=(0.8, 0.3), fragments=2, delay=2),
    trial("bf16", 6, 800, accumulate=4),
    trial("localsgd", 8, 896, local_steps=128),
    trial("localsgd", 6, 576, local_steps=8),
    trial("diloco", 6, 896, local_steps=128, outer=(1.0, 0.3), fragments=2, delay=32, alpha=0.5),
    trial("diloco", 6, 640, local_steps=32, outer=(1.0, 0.3), fragments=2, delay=6, alpha=0.5),
    trial("diloco", 6, 576, local_steps=8, outer=(0.8, 0.3), fragments=2, delay=1, alpha=0.5),
    trial("powersgd", 4, 896, rank=4),
    trial("powersgd", 6, 544, rank=32),
    trial("bf16", 7, 576, accumulate=2),
    trial("bf16", 8, 736, accumulate=3),
    trial("powersgd", 4, 896, rank=2),
    trial("powersgd", 6, 896, accumulate=2, rank=4),
    trial("powersgd", 6, 768, accumulate=2, rank=8),
    trial("localsgd", 6, 608, local_steps=16),
    trial("localsgd", 8, 1024, local_steps=256),
    trial("diloco", 6, 768, local_steps=64, outer=(1.0, 0.3), fragments=2, delay=16),
    trial("diloco", 6, 896, local_steps=128, outer=(1.0, 0.3), fragments=2, delay=16),
    trial("loco", 5, 448, local_steps=16, outer_step="even"),
    trial("loco", 5, 544, local_steps=32, outer_step="even", bits=2, overlap_rounds=True),
    trial("loco", 5, 672, local_steps=64, outer_step="even", bits=2),
    trial("loco", 5, 448, local_steps=16, outer_step="even", bits=2),
    trial("loco", 5, 416, local_steps=8, outer_step="even"),
    trial("loco", 5, 560, local_steps=32, outer_step="even", bits=2),
    trial("loco", 5, 512, local_steps=16, outer_step="even", bits=2, overlap_rounds=True),
]
