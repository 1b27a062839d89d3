import pytest
import torch

from loco_hf.codec import select_backend


@pytest.fixture(params=["reference", "numba"])
def backend(request):
    return select_backend(request.param, torch.device("cpu"))
