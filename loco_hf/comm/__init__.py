"""The compressed exchange of gradients and weights between ranks. It knows nothing of any wrapper."""

import atexit

from loco_hf.comm.shutdown import wait_for_busy_threads

atexit.register(wait_for_busy_threads)
