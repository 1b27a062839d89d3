"""As `tests.preload`, with both frameworks."""

import gc

import tests.frameworks.deepspeed_training
import tests.frameworks.megatron_training
import tests.preload  # noqa: F401

gc.freeze()
