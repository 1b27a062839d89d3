"""Finding the `GradScaler` of a plain torch loop that did not hand it to `install`."""

import inspect

from torch.amp import GradScaler


def calling_scaler() -> GradScaler | None:
    """Return the scaler whose `step` is running the optimizer, or None."""
    frame = inspect.currentframe()
    # Matched by code: reading another frame's locals would keep the user's tensors alive.
    while frame is not None and frame.f_code is not GradScaler.step.__code__:
        frame = frame.f_back
    scaler = frame.f_locals.get("self") if frame is not None else None
    return scaler if isinstance(scaler, GradScaler) and scaler.is_enabled() else None
