"""Formatting byte counts for people."""


def format_bytes(count: float) -> str:
    """Return a count of bytes with three digits and a decimal unit, as in "1.25 GB"."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size * 0.9995:
            return f"{count / size:.3g} {unit}" if count < 999.5 * size else f"{count / size:,.0f} {unit}"
    return f"{count:.0f} B"
