"""Lets megatron-core run without a GPU, for tests: `torchrun -m tests.frameworks.megatron_on_cpu SCRIPT`."""

import contextlib
import functools
import runpy
import sys

import torch
from megatron.core.tensor_parallel import random
from megatron.core.transformer.moe import moe_utils


def pretend_cuda():
    """Changes torch for the whole process."""
    torch.compiler.set_stance("force_eager")
    torch.cuda.current_device = lambda: "cpu"
    torch.cuda.set_device = torch.cuda.synchronize = lambda *_: None
    torch.cuda.current_stream = lambda *_: None
    torch.Tensor.cuda = lambda self, *_, **__: self
    random.CudaRNGStatesTracker.fork = lambda *_, **__: contextlib.nullcontext()
    random.CudaRNGStatesTracker.add = lambda *_: None
    moe_utils.te_general_gemm = None
    for name in ("tensor", "zeros", "ones", "empty", "arange", "full"):
        setattr(torch, name, functools.partial(_on_cpu, getattr(torch, name)))
    original_type = torch.Tensor.type

    def cuda_type(self, *args, **kwargs):
        result = original_type(self, *args, **kwargs)
        return result.replace("torch.", "torch.cuda.") if isinstance(result, str) else result

    torch.Tensor.type = cuda_type


def _on_cpu(function, *args, **kwargs):
    if kwargs.get("device") == "cuda":
        kwargs["device"] = "cpu"
    return function(*args, **kwargs)


def run_script(path, *arguments):
    pretend_cuda()
    sys.argv = [path, *arguments]
    runpy.run_path(path, run_name="__main__")


if __name__ == "__main__":
    run_script(*sys.argv[1:])
