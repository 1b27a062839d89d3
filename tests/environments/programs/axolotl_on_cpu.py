"""axolotl asks for GPUs in a distributed run whether or not there are any: for its checks, model and mesh."""

import torch
from accelerate import ParallelismConfig
from axolotl.integrations.base import BasePlugin

from loco_hf import enable_cpu_fsdp


class OnCpu(BasePlugin):
    def register(self, cfg):
        enable_cpu_fsdp()
        torch.cuda.can_device_access_peer = lambda *_: True
        build_device_mesh = ParallelismConfig.build_device_mesh
        ParallelismConfig.build_device_mesh = lambda config, _: build_device_mesh(config, "cpu")

    def load_datasets(self, cfg, preprocess=False):
        """The last hook before the model is placed. It loads nothing."""
        cfg.device_map = None
