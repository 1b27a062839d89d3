"""Triton picks its interpreter or its compiler at import, so each of them gets a process of its own."""

import functools
import importlib.util
import re
from types import SimpleNamespace

import pytest
import torch

from loco_hf.codec import Feedback, Format, Segment, Segments, reference, select_backend
from tests.codec import agreement
from tests.codec.fresh import run_fresh

pytestmark = pytest.mark.skipif(not importlib.util.find_spec("triton"), reason="needs triton")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

CPU = torch.device("cpu")
# Between them these take every branch that is decided at compile time.
COMPILED_CASES = (
    agreement.Case(dtype=torch.bfloat16, out_dtype=torch.bfloat16, row_lengths=(64,), accumulate=True),
    agreement.Case(bits=3, block_size=256, error_bits=32, row_lengths=(64,), loss_scale=2.0, clip=1.0),
    agreement.Case(
        bits=1, block_size=13, error_bits=32, dtype=torch.float16, out_dtype=torch.float16,
        base_dtype=torch.float32, loss_scale=2.0, clip=1.0, accumulate=True,
    ),
    agreement.Case(bits=8, block_size=2048, error_bits=4, scale=4.0, error_scale=16.0),
    agreement.Case(bits=2, beta=0),
)  # fmt: skip


def compare_with_reference(device, examples):
    backend = select_backend("triton", device)
    for case in agreement.CORNERS.values():
        agreement.check(backend, device, case)
    agreement.check_generated(backend, device, examples)
    agreement.check_fingerprint(backend, device)
    check_far_offsets(backend, device)


def check_far_offsets(backend, device):
    """On the CPU, the pages that are never touched take no memory."""
    far, far_block, wire, stored = 2**31 + 5, 2**25, Format(4, 64), Format(8, 64)
    values = torch.linspace(-1, 2, 100).bfloat16()
    results = []
    for each, where, start, block in ((backend, device, far, far_block), (reference, CPU, 0, 0)):
        segments = Segments([Segment(start, 100, block)], 64)
        flat = torch.empty(start + 100, dtype=torch.bfloat16, device=where)
        error, messages = stored.empty(block + 2, device=where), wire.empty(1, 2, device=where)
        flat[start:], error[block:] = values, 0
        each.encode(flat, segments, wire, messages[0], feedback=Feedback(error, stored, 0.5))
        each.decode(messages, segments, wire, flat)
        results.append((flat[start:].cpu(), error[block:].cpu()))
    torch.testing.assert_close(*results, rtol=0, atol=0)


def interpret():
    from triton.runtime.interpreter import GridExecutor

    compare_with_reference(CPU, examples=30)
    launches, launch = [], GridExecutor.__call__
    GridExecutor.__call__ = lambda *args, **kwargs: launches.append(launch(*args, **kwargs))
    agreement.check(select_backend("triton", CPU), CPU, agreement.CORNERS["many-segments"])
    select_backend("triton", CPU).fingerprint([torch.ones(3)] * 70)
    print("launches:", len(launches))


# This takes a while, but is not marked slow, since no other test runs the GPU's kernels without a GPU.
def test_interpreter_agrees_with_reference_in_one_launch_a_call():
    output = run_fresh("from tests.codec.test_triton import interpret; interpret()", TRITON_INTERPRET=1)
    assert "launches: 4\n" in output


def compile_for_gpus(cases=COMPILED_CASES):
    """Make the backend's own calls, with each launch stopped once its binary is built."""
    import triton
    from triton.backends.compiler import GPUTarget

    from loco_hf.codec.triton import backend as triton_backend

    built, run = [], triton.JITFunction.run
    triton.JITFunction.run = lambda *args, **kwargs: built.append(run(*args, **{**kwargs, "warmup": True}))
    for target in (GPUTarget("cuda", 80, 32), GPUTarget("cuda", 90, 32), GPUTarget("hip", "gfx942", 64)):
        driver = SimpleNamespace(
            get_current_target=functools.partial(GPUTarget, target.backend, target.arch, target.warp_size),
            get_current_device=functools.partial(str, target.arch),
            get_current_stream=lambda device: 0,
        )
        triton.runtime.driver.set_active(driver)
        built.clear()
        for case in cases:
            _call(triton_backend, case)
        triton_backend.fingerprint([torch.ones(3)])
        for kernel in built:
            assert kernel.asm["cubin" if target.backend == "cuda" else "hsaco"].startswith(b"\x7fELF")
            assert kernel.metadata.shared <= 64 * 1024, "more shared memory than gfx942 has"
            # These would round otherwise than the reference, and the interpreter cannot show it.
            # Triton 3.5 flushes in its exact division. The kernels only invert normal numbers with it, so that
            # matters only for a scale above 2**126, which takes a gradient within a factor of 2 of overflow.
            ptx = kernel.asm.get("ptx", "").replace(".rn.ftz.f32", ".rn.f32")
            assert not re.search(r"\b(fma\.|(div|sqrt)\.(full|approx))|\.ftz", ptx)
        _assert_values_move_as_vectors(built[:4] + built[-1:], target)
        print(f"{target.arch}: {len(built)} kernels")


def _assert_values_move_as_vectors(default_kernels, target):
    """Each kernel of the default settings has an instruction that moves 16 bytes of values, or on AMD 8 or more."""
    by_name = {kernel.name: kernel for kernel in default_kernels}
    for kernel in map(by_name.__getitem__, ("measure", "encode", "decode", "fingerprint")):
        if target.backend == "cuda":
            code, wanted = (
                "ptx",
                r"st\.global\S*\.v4\.b32" if kernel.name == "decode" else r"ld\.global\S*\.v4\.b32",
            )
        else:
            code, wanted = "amdgcn", f"global_{'store' if kernel.name == 'decode' else 'load'}_dwordx[24]"
        assert re.search(wanted, kernel.asm[code]), f"{kernel.name} is not vectorized for {target.arch}"


def _call(backend, case):
    wire, stored = case.formats
    segments, messages = Segments([Segment(0, 1)], case.block_size), wire.empty(2, 1, device=CPU)
    loss_scale = case.loss_scale and torch.tensor(case.loss_scale)
    backend.encode(
        torch.zeros(1, dtype=case.dtype),
        segments,
        wire,
        messages[0],
        feedback=Feedback(stored.empty(1, device=CPU), stored, case.beta) if case.beta else None,
        base=case.base_dtype and torch.zeros(1, dtype=case.base_dtype),
        loss_scale=loss_scale,
        clip=case.clip,
        tally=torch.zeros(4, dtype=torch.float64) if case.beta else None,
    )
    backend.squared_norm(stored.empty(1, device=CPU), segments, stored)
    out = torch.zeros(1, dtype=case.out_dtype)
    backend.decode(messages, segments, wire, out, loss_scale=loss_scale, accumulate=case.accumulate)


@pytest.mark.slow
def test_compiles_for_nvidia_and_amd(tmp_path):
    code = "from tests.codec.test_triton import compile_for_gpus; compile_for_gpus()"
    output = run_fresh(code, TRITON_INTERPRET=None, TRITON_CACHE_DIR=tmp_path)
    for arch in (80, 90, "gfx942"):
        assert (
            f"{arch}: {3 * len(COMPILED_CASES) + sum(bool(case.row_lengths) for case in COMPILED_CASES) + 1} kernels"
            in output
        )


@pytest.mark.gpu
@needs_gpu
@pytest.mark.timeout(1800)
def test_gpu_agrees_with_reference():
    # The last device is not the current one, if there are several.
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    assert select_backend("auto", device).NAME == "triton"
    compare_with_reference(device, examples=60)


@pytest.mark.gpu
@needs_gpu
def test_gpu_runs_on_side_streams_without_waiting():
    device, wire = torch.device("cuda", 0), Format(4, 64)
    backend, segments = select_backend("triton", device), Segments([Segment(0, 1 << 20)], 64)
    messages = wire.empty(1, segments.blocks, device=device)
    tally = torch.zeros(4, dtype=torch.float64, device=device)
    tables = set()
    for value in (1.0, 2.0):
        torch.cuda.synchronize()
        with torch.cuda.stream(torch.cuda.Stream()):
            torch.cuda.set_sync_debug_mode("error")
            try:
                # A kernel on another stream would run before these values exist.
                torch.cuda._sleep(100_000_000)
                values = torch.full((segments.extent,), value, device=device)
                backend.encode(values, segments, wire, messages[0], tally=tally)
                backend.decode(messages, segments, wire, values, factor=3)
                backend.fingerprint([values])
            finally:
                torch.cuda.set_sync_debug_mode("default")
            assert (values == 3 * value).all()
            tables.add(segments.table(device).data_ptr())
    assert len(tables) == 2
