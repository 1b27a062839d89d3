"""Lets the trainers run DeepSpeed without a GPU, and writes each step's loss and traffic to `steps-RANK.json`.

Python loads this at its start when the folder is on PYTHONPATH. It uses nothing of LoCo, and imports no library
before the trainer does.
"""

import json
import os
import sys
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType


def bytes_sent():
    lines = Path("/proc/self/net/dev").read_text().splitlines()[2:]
    counters = {name.strip(): rest.split() for name, rest in (line.split(":") for line in lines)}
    return int(counters[os.environ["GLOO_SOCKET_IFNAME"]][8])


def record_steps(engine_class):
    backward, take_step = engine_class.backward, engine_class._take_model_step
    losses, steps = [], []

    def recording_backward(engine, loss, *args, **kwargs):
        losses.append(loss.item())
        return backward(engine, loss, *args, **kwargs)

    def recording_step(engine, *args, **kwargs):
        import torch.distributed as dist

        take_step(engine, *args, **kwargs)
        # Once the other rank is here too, it has received all that it waited for.
        dist.barrier()
        steps.append({"loss": sum(losses), "bytes_sent": bytes_sent()})
        losses.clear()
        Path(f"steps-{os.environ['RANK']}.json").write_text(json.dumps(steps))

    engine_class.backward, engine_class._take_model_step = recording_backward, recording_step


def patch_deepspeed(deepspeed):
    """Its shared-memory collectives and its fused Adam would each take minutes to compile."""
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    engine_class = deepspeed.DeepSpeedEngine
    configure = engine_class._configure_basic_optimizer

    def with_torch_adam(engine, parameters):
        engine.optimizer_params()["torch_adam"] = True
        return configure(engine, parameters)

    engine_class._configure_basic_optimizer = with_torch_adam
    record_steps(engine_class)
    zero_init = deepspeed.zero.Init.__init__

    def join_first(context, *args, **kwargs):
        """On CPUs Accelerate does not tell DeepSpeed of the other ranks, which ZeRO-3 needs to load a model."""
        deepspeed.init_distributed()
        zero_init(context, *args, **kwargs)

    deepspeed.zero.Init.__init__ = join_first


def patch_openrlhf(_):
    """It names CUDA for its devices, and imports functions of flash-attn that it calls only to pack samples."""
    import torch._dynamo  # It lists torch's functions as it loads, and must find the originals.
    from torch.distributed import device_mesh

    torch.cuda.current_device = lambda: "cpu"
    torch.cuda.set_device = torch.cuda.synchronize = lambda *_: None
    init_device_mesh = device_mesh.init_device_mesh
    device_mesh.init_device_mesh = lambda _, *args, **kwargs: init_device_mesh("cpu", *args, **kwargs)
    for name, functions in {
        "flash_attn.bert_padding": ("index_first_axis", "pad_input", "rearrange", "unpad_input"),
        "flash_attn.utils.distributed": ("all_gather",),
    }.items():
        sys.modules[name] = ModuleType(name)
        vars(sys.modules[name]).update(dict.fromkeys(functions))


PATCHES = {"deepspeed": patch_deepspeed, "openrlhf": patch_openrlhf}


class PatchAfterImport:
    @staticmethod
    def find_spec(name, path=None, target=None):
        spec = PathFinder.find_spec(name, path) if name in PATCHES else None
        if spec is not None:
            execute = spec.loader.exec_module

            def execute_and_patch(module):
                execute(module)
                PATCHES[name](module)

            spec.loader.exec_module = execute_and_patch
        return spec


if "RANK" in os.environ:
    sys.meta_path.insert(0, PatchAfterImport)
