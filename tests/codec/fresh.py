"""Running a test's function in a new Python, for what Numba and Triton decide once, at import."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run_fresh(code, *, cwd=ROOT, **environ):
    """Return what `code` printed. A variable set to None is unset."""
    environ = {name: str(value) for name, value in {**os.environ, **environ}.items() if value is not None}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=cwd, env=environ, text=True, capture_output=True, timeout=280
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr
