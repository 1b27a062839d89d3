"""What one run of a program leaves behind on one rank."""

from dataclasses import dataclass, field


@dataclass
class Trace:
    weights: list = field(default_factory=list)
    """This rank's master weights by name, before and after each step."""
    seen: list = field(default_factory=list)
    """What the model's forward passes saw of the tensors that must be exact."""
    read: list = field(default_factory=list)
    """Numbers that the loop has read for its log."""
    final: dict = field(default_factory=dict)
    """Under local steps, the master weights once LoCo has been removed."""
    rounds: int | None = None
    warnings: list = field(default_factory=list)
    refusal: str | None = None
    launches: list | None = None
