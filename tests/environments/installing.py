"""Installing the package into someone else's environment."""

import json
import os
import subprocess
from pathlib import Path

from tests.workers import ROOT

SOURCES = ["wheel", "git"]


def as_a_user(environment):
    """Variables for `launch`, by which the environment's own copy runs, and not the checkout."""
    return {"PATH": f"{Path(environment, 'bin')}{os.pathsep}{os.environ['PATH']}", "PYTHONPATH": None}


def install_changing_nothing(environment, source, folder):
    """`pip install` a wheel of the working tree, or the git URL of its last commit."""

    def pip(*arguments):
        command = [Path(environment, "bin/python"), "-I", "-m", "pip", *arguments]
        # Under a constraint of the machine's, pip would replace a newer torch whatever we require.
        variables = {**os.environ, "PIP_CONSTRAINT": os.devnull}
        return subprocess.run(
            command, cwd=folder, env=variables, check=True, stdout=subprocess.PIPE, timeout=250
        ).stdout

    def packages():
        return {
            each["name"].replace("_", "-"): each["version"]
            for each in json.loads(pip("list", "--format=json"))
        }

    pip("uninstall", "--yes", "--quiet", "loco-hf")
    before = packages()
    assert {"torch", "transformers", "accelerate"} <= before.keys()
    if source == "wheel":
        pip("wheel", "--quiet", "--no-deps", "--wheel-dir", folder, ROOT)
    pip("install", "--quiet", next(folder.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}")
    after = packages()
    del after["loco-hf"]
    assert after == before, f"changed: {sorted(after.items() ^ before.items())}"
    print({name: before[name] for name in ("torch", "transformers", "accelerate")})
