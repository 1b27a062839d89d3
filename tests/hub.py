"""Pretrained models for tests. The suite runs with the Hub offline, so a test first asks for its model here."""

import functools
import os
import subprocess
import sys

import pytest

# A model's repository may also hold the same weights for other frameworks.
_TOKENIZER_AND_CONFIG = ("*.json", "*.txt", "*.model", "*.jinja")
_DOWNLOAD = (
    "import sys, huggingface_hub as hub; "
    "hub.snapshot_download(sys.argv[1], allow_patterns=sys.argv[2:], ignore_patterns='*/*')"
)


def require_model(name, weights=True):
    """Put a Hub model in the cache, and return its name, which then loads offline.

    Without a network the test is skipped, except in CI, where it fails.
    """
    if problem := _download(name, weights):
        in_ci = os.environ.get("CI", "").lower() in ("true", "1")
        (pytest.fail if in_ci else pytest.skip)(f"cannot download {name}: {problem}")
    return name


@functools.cache
def _download(name, weights):
    patterns = [*_TOKENIZER_AND_CONFIG, *(["*.safetensors"] if weights else [])]
    # The Hub's client reads HF_HUB_OFFLINE once, at import, so this needs a process of its own.
    result = subprocess.run(
        [sys.executable, "-c", _DOWNLOAD, name, *patterns],
        env={**os.environ, "HF_HUB_OFFLINE": "0"},
        capture_output=True,
        text=True,
        timeout=280,
    )
    return result.stderr.strip().splitlines()[-1] if result.returncode else None
