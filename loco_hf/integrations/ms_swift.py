"""LoCo for ms-swift, with its settings from the `LOCO_*` variables.

ms-swift wants a plugin's path, so this file prints its own when it is run as a module:

swift sft --external_plugins "$(python -m loco_hf.integrations.ms_swift)" --callbacks loco ...
"""

import os
import sys


def register() -> None:
    """Add LoCo's callback to ms-swift's registry, under the name "loco"."""
    # ms-swift puts this folder first on the path, where its files would hide axolotl and Lightning.
    here = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [folder for folder in sys.path if folder != here]

    from swift.callbacks import callbacks_map

    from loco_hf import LoCoCallback, LoCoConfig
    from loco_hf.adapters.cpu_fsdp import enable_without_accelerator

    # A bad setting fails now, and not after the model has loaded.
    config = LoCoConfig.from_env()
    callbacks_map["loco"] = lambda args, trainer: LoCoCallback(config)
    enable_without_accelerator()


if __name__ == "__main__":
    print(os.path.abspath(__file__))
else:
    register()
