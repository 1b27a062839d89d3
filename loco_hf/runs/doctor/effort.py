"""The time that the doctor spends on each measurement, with and without `--quick`."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    """The length and the number of the samples that the doctor takes."""

    transfer_seconds: float  # of one sample of a link
    samples: int
    traffic_seconds: float  # that all the trials of the small model may spend on the slowest link
    timed_steps: int
    rough: bool = False  # a busy machine can make a link seem many times slower


FULL = Effort(transfer_seconds=0.4, samples=6, traffic_seconds=15, timed_steps=3)
QUICK = Effort(transfer_seconds=0.02, samples=2, traffic_seconds=0, timed_steps=1, rough=True)
