import sys

import pytest
import torch

from loco_hf import LoCoError
from loco_hf.codec import select_backend

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def forget_choices(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    select_backend.cache_clear()
    yield
    select_backend.cache_clear()


@pytest.fixture
def without_numba(monkeypatch):
    monkeypatch.setitem(sys.modules, "loco_hf.codec.numba.backend", None)


def test_auto_takes_the_fused_kernels_and_says_nothing(caplog):
    assert select_backend("auto", CPU).NAME == "numba"
    assert select_backend("reference", CPU).NAME == "reference"
    assert "LoCo" not in caplog.text


def test_auto_falls_back_and_says_so_once(without_numba, caplog):
    assert [select_backend("auto", CPU).NAME for _ in range(3)] == ["reference"] * 3
    (record,) = caplog.records
    assert "falls back" in record.message and "pip install numba" in record.message


def test_backend_asked_for_by_name_never_falls_back(without_numba):
    with pytest.raises(LoCoError, match="pip install numba"):
        select_backend("numba", CPU)


@pytest.mark.parametrize(("name", "device"), [("triton", "cpu"), ("numba", "cuda")])
def test_backend_for_another_device_is_refused(name, device):
    with pytest.raises(LoCoError, match=f"does not run on {device}"):
        select_backend(name, torch.device(device))
