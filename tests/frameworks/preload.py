"""As `tests.preload`, with both frameworks."""

import gc

import tests.frameworks.deepspeed.engines
import tests.frameworks.megatron.runs
import tests.preload  # noqa: F401

gc.freeze()
