"""Locations of the shipped recipes and evaluation suites."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[2]


def shipped_dir(name: str) -> Path:
    """Return the shipped folder "recipes" or "evaluation".

    It is inside the package in a wheel, and beside the package in a checkout.
    """
    packaged = _PACKAGE / "shipped" / name
    return packaged if packaged.is_dir() else _PACKAGE.parent / name


def recipe_names() -> list[str]:
    """Return the names of the shipped recipes as `loco train` takes them, such as "smollm2/gsm8k"."""
    root = shipped_dir("recipes")
    paths = (path.relative_to(root) for path in root.rglob("*.yaml"))
    return sorted(path.with_suffix("").as_posix() for path in paths if path.parts[0] != "accelerate")
