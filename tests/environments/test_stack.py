"""`make test-stacks` runs this in each stack's own environment, which it installs into."""

import sys
from pathlib import Path

import pytest

from tests.environments.installing import SOURCES, as_a_user, install_changing_nothing
from tests.environments.launch import train_plain_program


@pytest.mark.parametrize("source", SOURCES)
def test_installing_changes_nothing_and_trains(source, tmp_path):
    assert Path(sys.prefix, ".made").exists(), "run this through `make test-stacks`"
    install_changing_nothing(sys.prefix, source, tmp_path)
    train_plain_program(sys.executable, tmp_path, **as_a_user(sys.prefix))
