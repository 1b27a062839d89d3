"""All that differs between releases of the libraries that LoCo runs on."""

import importlib.metadata
import sys

_CORE = ("torch", "transformers", "accelerate")
# These matter only to a run that has loaded them. By distribution, the module that it brings.
_OPTIONAL = {"deepspeed": "deepspeed", "megatron-core": "megatron.core", "lightning": "lightning"}


def installed() -> str:
    """The libraries in use, for messages: "torch 2.13.0, transformers 5.27.1, accelerate 1.16.0"."""
    return ", ".join(f"{name} {version}" for name, version in _in_use().items())


def _in_use() -> dict[str, str]:
    found = {}
    for name in (*_CORE, *(name for name, module in _OPTIONAL.items() if module in sys.modules)):
        # The loaded module knows best: a checkout on the path has no metadata, or another copy's.
        version = getattr(sys.modules.get(_OPTIONAL.get(name, name)), "__version__", None)
        try:
            found[name] = str(version or importlib.metadata.version(name))
        except importlib.metadata.PackageNotFoundError:
            continue
    return found
