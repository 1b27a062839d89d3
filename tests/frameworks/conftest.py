"""DeepSpeed and megatron-core must be installed for these tests; `make test-frameworks` sees to that."""

import multiprocessing
import os

import tests.workers

if not tests.workers.ON_GPU:
    os.environ["DS_ACCELERATOR"] = "cpu"
    # Else DeepSpeed starts numactl each time that it counts devices.
    os.environ["LOCAL_SIZE"] = "1"
multiprocessing.set_forkserver_preload(["tests.frameworks.preload"])
