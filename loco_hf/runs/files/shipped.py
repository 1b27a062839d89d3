"""Where the shipped recipes and evaluation suites are."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parents[2]


def shipped_dir(name: str) -> Path:
    """The folder "recipes" or "evaluation": inside the package in a wheel, beside it in a checkout."""
    packaged = _PACKAGE / "shipped" / name
    return packaged if packaged.is_dir() else _PACKAGE.parent / name


def recipe_names() -> list[str]:
    """Shipped recipes as `loco train` takes them, such as "smollm2/gsm8k"."""
    root = shipped_dir("recipes")
    paths = (path.relative_to(root) for path in root.rglob("*.yaml"))
    return sorted(path.with_suffix("").as_posix() for path in paths if path.parts[0] != "accelerate")
