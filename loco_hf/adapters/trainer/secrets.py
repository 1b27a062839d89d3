"""Keeping the Hub token and other credentials out of the files that the Trainer writes.

The Trainer pickles its arguments into training_args.bin, which it uploads with the model, and its loggers write
them as text.
"""

import copy
import re
from typing import Any

# Not every `*_token` is one: TRL's arguments have an `eos_token`.
_SECRET_NAME = re.compile(
    r"^token$|(^|_)((hub|hf|auth|access|api|session|bearer)_token|(api|access|secret)_?key|secret|password)$",
    re.IGNORECASE,
)
# A Hub token, or a password in a URL, is a secret under any name.
_SECRET_VALUE = re.compile(r"\bhf_[A-Za-z0-9]{30,}|://[^/\s:@]+:[^/\s@]+@")


class Secret(str):
    """A string that works as usual in this process, and is pickled as None."""

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return type(None), ()

    def __copy__(self) -> "Secret":
        return self

    def __deepcopy__(self, memo: Any) -> "Secret":
        return self


def hide_secrets(arguments: Any) -> None:
    """Leave the secrets in these TrainingArguments out of their pickles, and mask them in their `to_dict()`.

    The Trainer can still use them. A pickle loads without this package.
    """
    fields = vars(arguments)
    if not _mark_secrets(fields, set()) or "to_dict" in fields:
        return
    kind = type(arguments)
    overrides: dict[str, Any] = {
        "to_dict": lambda: _masked(kind.to_dict(arguments)),
        "__getstate__": lambda: {name: value for name, value in fields.items() if name not in overrides},
    }
    fields.update(overrides)


def without_secrets(settings: dict[str, Any]) -> dict[str, Any]:
    """Return a copy of these nested settings, with None in the place of each secret."""
    settings = copy.deepcopy(settings)
    _mark_secrets(settings, set())
    return _masked(settings, None)


def _mark_secrets(container: Any, seen: set[int]) -> bool:
    """Turn each secret in these nested dicts and lists into a `Secret`, and return whether there is any."""
    if id(container) in seen or not isinstance(container, dict | list):
        return False
    seen.add(id(container))
    found = False
    for key, value in list(container.items() if isinstance(container, dict) else enumerate(container)):
        if (
            isinstance(value, str)
            and value
            and (_SECRET_NAME.search(str(key)) or _SECRET_VALUE.search(value))
        ):
            container[key], found = Secret(value), True
        elif type(value).__module__.startswith(("transformers.", "accelerate.")):
            # Such as DeepSpeed's plugin, which holds a copy of its config.
            found |= _mark_secrets(getattr(value, "__dict__", None), seen)
        else:
            found |= _mark_secrets(value, seen)
    return found


def _masked(value: Any, mask: str | None = "<SECRET>") -> Any:
    if isinstance(value, dict):
        return {key: _masked(each, mask) for key, each in value.items()}
    if isinstance(value, list):
        return [_masked(each, mask) for each in value]
    return mask if isinstance(value, Secret) else value
