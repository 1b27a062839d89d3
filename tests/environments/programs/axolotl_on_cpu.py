"""axolotl names a GPU for the model of a distributed run, and for its mesh, whether or not there is one."""

from accelerate import ParallelismConfig
from axolotl.integrations.base import BasePlugin

from loco_hf import enable_cpu_fsdp


class OnCpu(BasePlugin):
    def register(self, cfg):
        enable_cpu_fsdp()
        build_device_mesh = ParallelismConfig.build_device_mesh
        ParallelismConfig.build_device_mesh = lambda config, _: build_device_mesh(config, "cpu")

    def load_datasets(self, cfg, preprocess=False):
        """The last hook before the model is placed. It loads nothing."""
        cfg.device_map = None
