"""Display of a training example as the model sees it, for `--dry-run`."""

import textwrap

_OPEN, _CLOSE = "[[", "]]"
_LONGEST_PART = 1200


def preview(parts: list[tuple[str, bool]], colour: bool) -> str:
    """Return an example as text, with the parts that are trained on in brackets.

    Each of `parts` is a stretch of text, and whether it is in the loss.
    """
    start, end = (f"\x1b[32m{_OPEN}", f"{_CLOSE}\x1b[0m") if colour else (_OPEN, _CLOSE)
    text = "".join(f"{start}{_shown(part)}{end}" if trained else _shown(part) for part, trained in parts)
    return f"The first example, with what is trained on in {_OPEN} {_CLOSE}:\n" + textwrap.indent(text, "  ")


def _shown(part: str) -> str:
    if len(part) > _LONGEST_PART:
        half = _LONGEST_PART // 2 - 50
        part = f"{part[:half]} ... ({len(part) - 2 * half:,} more characters) ... {part[-half:]}"
    # Escaped, so that the user sees them and the terminal does not obey them.
    return "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in part)
