import collections
import os

import pytest

# Before anything imports torch or the Hub's client, and inherited by every worker.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["TOKENIZERS_PARALLELISM"] = "false"
if os.environ.get("LOCO_TEST_DEVICE") == "cuda":
    # Workers are forked, so looking for GPUs must not start CUDA.
    os.environ["PYTORCH_NVML_BASED_CUDA_CHECK"] = "1"
else:
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
for name in [name for name in os.environ if name.startswith("LOCO_") and name != "LOCO_TEST_DEVICE"]:
    del os.environ[name]


# First, so that `-m` sees the marks.
@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the cases of each `sweep` as slow, except for every n-th one."""
    seen = collections.Counter()
    for item in items:
        if sweep := item.get_closest_marker("sweep"):
            if seen[item.function] % sweep.kwargs["quick_every"]:
                item.add_marker(pytest.mark.slow)
            seen[item.function] += 1
