"""Checks of the libraries that the commands need, made before an import can fail.

The commands need newer versions than the core does.
"""

import importlib.util
import re
from importlib import metadata

from loco_hf.errors import LoCoError

# The lower bounds of the `recipes` and `eval` extras.
OLDEST = {
    "transformers": "5.27.1",
    "accelerate": "1.16.0",
    "datasets": "4.0.0",
    "peft": "0.18.1",
    "lm_eval": "0.4.13",
}
_UNKNOWN = "unknown"


def installed(name: str) -> str | None:
    """Return a library's version without importing it, or None if it is not installed."""
    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return _UNKNOWN if importlib.util.find_spec(name) else None  # As a checkout on the path.


def require(who: str, *names: str) -> None:
    """Raise one error that lists each of the named libraries that is missing or too old for `who`."""
    needs, requirements = [], []
    for name in names:
        found, oldest = installed(name), OLDEST.get(name)
        if found is None or (oldest and found != _UNKNOWN and _release(found) < _release(oldest)):
            wanted = f"{name} {oldest} or newer" if oldest else name
            needs.append(f"{wanted} ({found or 'none'} is installed)")
            package = "lm_eval[hf,math]" if name == "lm_eval" else name
            requirements.append(f'"{package}>={oldest}"' if oldest else package)
    if needs:
        raise LoCoError(f"{who} needs {' and '.join(needs)}: pip install {' '.join(requirements)}")


def _release(version: str) -> list[int]:
    return [*map(int, re.findall(r"\d+", re.split(r"[^\d.]", version)[0])), 0, 0][:3]
