"""The error that LoCo raises when it cannot do what was asked."""


class LoCoError(RuntimeError):
    """A setup that LoCo cannot serve. The message names the cause and the way out."""
