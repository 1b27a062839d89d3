"""The fields of other libraries' dataclasses, read from their source because importing them takes seconds."""

import ast
import functools
import importlib.util
from pathlib import Path

from loco_hf.errors import LoCoError


@functools.cache
def declared_fields(package: str, file: str, class_name: str) -> list[ast.AnnAssign]:
    """Return the annotated fields of a class in one of a package's files, without those that it inherits."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        raise LoCoError(f"This command needs {package}: pip install {package}")
    source = ast.parse(Path(spec.origin).parent.joinpath(file).read_bytes())
    definition = next(c for c in source.body if isinstance(c, ast.ClassDef) and c.name == class_name)
    return [line for line in definition.body if isinstance(line, ast.AnnAssign)]
