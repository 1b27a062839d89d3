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


def install_changing_nothing(environment, source, folder, extra=None):
    """`pip install` a wheel of the working tree, or the git URL of its last commit.

    An `extra` may add packages, but must leave those that are there as they are.
    """

    def pip(*arguments):
        command = [Path(environment, "bin/python"), "-I", "-m", "pip", *arguments]
        # Under a constraint of the machine's, pip would replace a newer torch whatever we require.
        variables = {**os.environ, "PIP_CONSTRAINT": os.devnull}
        return subprocess.run(
            command, cwd=folder, env=variables, check=True, stdout=subprocess.PIPE, timeout=600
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
    url = next(folder.glob("*.whl")).as_uri() if source == "wheel" else f"git+{ROOT.as_uri()}"
    pip("install", "--quiet", "--no-compile", f"loco-hf{f'[{extra}]' if extra else ''} @ {url}")
    after = packages()
    del after["loco-hf"]
    if extra:
        after = {name: version for name, version in after.items() if name in before}
    assert after == before, f"changed: {sorted(after.items() ^ before.items())}"
    print({name: before[name] for name in ("torch", "transformers", "accelerate")})
