import importlib.util
import os
import subprocess
import sys
import zipfile

import pytest

from loco_hf.runs.training.record import read_record
from tests.runs import shrunk
from tests.workers import ROOT

EXTRAS = ("datasets", "numba", "peft", "tensorboard", "matplotlib", "lm_eval", "pyarrow", "triton")


@pytest.mark.slow
def test_the_wheel_holds_recipes_and_suites_and_trains_outside_the_checkout_without_extras(tmp_path):
    site = tmp_path / "site"
    offline = ["--no-isolation"] if importlib.util.find_spec("hatchling") else []
    build = [sys.executable, "-m", "build", "--wheel", *offline, "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, timeout=120)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    for path in (*ROOT.glob("recipes/**/*.yaml"), *ROOT.glob("evaluation/**/*.yaml")):
        assert (site / "loco_hf" / "shipped" / path.relative_to(ROOT)).is_file()

    # To every process, a None in sys.modules is a package that is not installed.
    (site / "sitecustomize.py").write_text(f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))")
    code = (
        f"import sys, loco_hf.cli as cli; assert cli.__file__.startswith({str(site)!r}); sys.exit(cli.main())"
    )
    options = [*shrunk.overrides("quickstart", tmp_path), "--disable_tqdm=false"]
    result = subprocess.run(
        [sys.executable, "-c", code, "train", "quickstart", *options],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(site)},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert result.returncode == 0, result.stderr
    assert "attached to FSDP2 on 2 ranks" in result.stdout
    assert "step 4/4  loss" in result.stdout
    assert f"held-out loss   {read_record(tmp_path / 'out').eval_loss:.4f}" in result.stdout
    assert "of gradients a process, against" in result.stdout
