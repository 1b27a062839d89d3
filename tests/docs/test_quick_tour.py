"""The quick tour, run as a user would: each block in order, in real processes, on the real model."""

import os
import re
import shlex
import subprocess
import sys

import pytest

from tests.docs import pages
from tests.docs.examples import is_in
from tests.docs.parsing import parse
from tests.hub import require_model
from tests.workers import ROOT

TOUR = ROOT / "docs/quick-tour.md"


def without_figures(text):
    """Losses and speeds differ between machines."""
    return re.sub(r"\d[\d,]*(\.\d+)?", "N", text)


def run(arguments, folder):
    environ = {**os.environ, "HF_DATASETS_CACHE": str(folder / "cache")}
    result = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environ, capture_output=True, text=True, timeout=900
    )
    assert result.returncode == 0, result.stdout + result.stderr
    print(result.stdout, result.stderr)
    return result.stdout + result.stderr


@pytest.mark.slow
@pytest.mark.timeout(1500)
def test_it_goes_from_nothing_to_a_trained_scored_and_loaded_model(tmp_path):
    require_model("HuggingFaceTB/SmolLM2-135M-Instruct")
    outputs = {}
    for example in (each for block in pages.blocks(TOUR).values() for each in block):
        if example.language == "python":
            outputs["python"] = run(["-c", example.text], tmp_path)
        elif example.language == "text":
            assert example.text in outputs["python"]
        elif example.text.startswith("loco "):
            words = shlex.split(example.text)[1:]
            output = outputs[words[0]] = run(
                ["-c", "from loco_hf.cli import main; exit(main())", *words], tmp_path
            )
            assert is_in(without_figures(example.shown), without_figures(output)), example.text
        else:
            parse(example, tmp_path)

    before, after = map(
        float, re.search(r"exact_match +\d+ +([\d.]+) .*?% +([\d.]+)", outputs["eval"]).groups()
    )
    assert before < 10 and after > 80
    assert "exact_match" in (tmp_path / "report/report.md").read_text(encoding="utf-8")
