"""The error that LoCo raises when it cannot do what was asked."""


class LoCoError(RuntimeError):
    """LoCo does not support this setup, or has found a fault. The message names the cause and the fix."""
