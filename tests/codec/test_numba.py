import ctypes
import multiprocessing
import platform
import re
import shutil
import sys
import threading

import pytest
import torch
from numba import njit

from loco_hf.codec.numba import backend, cache, kernels
from tests.codec import agreement
from tests.codec.fresh import run_fresh
from tests.codec.sender import CPU, Sender

KERNELS = (kernels.encode, kernels.decode, kernels.fingerprint)


@pytest.mark.parametrize("case", agreement.CORNERS.values(), ids=agreement.CORNERS)
def test_agrees_with_reference_in_corners(case):
    agreement.check(backend, CPU, case)


@pytest.mark.slow
def test_agrees_with_reference_on_generated_inputs():
    agreement.check_generated(backend, CPU, examples=300)


def test_fingerprint_agrees_with_reference():
    agreement.check_fingerprint(backend, CPU)


def _send_twice(threads):
    before = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        sender = Sender(backend, 1000, 1, 3333, 700)
        gradients = torch.randn(2, 5034, generator=torch.Generator().manual_seed(0))
        received = [sender.send(gradient) for gradient in gradients]
    finally:
        torch.set_num_threads(before)
    return [*received, sender.message, sender.feedback.records], sender.tally


def test_threads_give_the_same_bytes(monkeypatch):
    ranges, encode = [], kernels.encode
    monkeypatch.setattr(backend, "MIN_VALUES_PER_THREAD", 100)
    monkeypatch.setattr(kernels, "encode", lambda *args: ranges.append(args[1:3]) or encode(*args))
    (one, one_tally), (several, several_tally) = _send_twice(1), _send_twice(3)
    assert len(set(ranges)) == 1 + 3
    torch.testing.assert_close(several, one, rtol=0, atol=0)
    torch.testing.assert_close(several_tally, one_tally, rtol=1e-5, atol=0)


def test_forked_child_does_not_wait_for_its_parents_threads():
    backend._pool().submit(int).result()
    child = multiprocessing.get_context("fork").Process(
        target=lambda: backend._pool().submit(int).result(timeout=20)
    )
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_kernels_release_the_gil():
    assert all(kernel.targetoptions["nogil"] for kernel in KERNELS)
    sender, gradient = Sender(backend, 1 << 22), torch.ones(1 << 22)
    headers = (ctypes.c_uint8 * sender.message.numel()).from_address(sender.message.data_ptr())
    first, last = 1, len(headers) - sender.wire.record_bytes + 1

    def seen_half_written():
        sender.message.zero_()
        worker = threading.Thread(target=sender.send, args=(gradient,))
        worker.start()
        seen = False
        while worker.is_alive() and not seen:
            seen = bool(headers[first]) and not headers[last]
        worker.join()
        return seen

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        assert any(seen_half_written() for _ in range(50))
    finally:
        torch.set_num_threads(before)


@pytest.mark.slow
def test_next_process_loads_each_kernel_from_the_cache():
    assert all(len(kernel.signatures) == 1 for kernel in KERNELS)
    code = """
from loco_hf.codec.numba.kernels import decode, encode, fingerprint
print("hits:", [sum(kernel.stats.cache_hits.values()) for kernel in (encode, decode, fingerprint)])
"""
    output = run_fresh(code)
    assert "hits: [1, 1, 1]" in output and "Compiling" not in output


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="F16C is an x86 extension")
def test_cpu_without_fp16_conversions_falls_back_and_does_not_abort():
    code = """
import torch
from loco_hf.codec import select_backend
print(select_backend("auto", torch.device("cpu")).NAME)
"""
    output = run_fresh(code, NUMBA_CPU_NAME="generic")
    assert "reference\n" in output and "F16C" in output


@pytest.fixture
def small_install(tmp_path):
    """The cache's module beside a kernel that compiles at once, and takes a constant from another file."""
    (tmp_path / "fused").mkdir()
    shutil.copy(cache.__file__, tmp_path / "fused")
    (tmp_path / "format.py").write_text("VALUE = 1")
    (tmp_path / "fused" / "small.py").write_text(
        "from numba import i8\nfrom format import VALUE\nfrom fused.cache import kernel\n"
        "@kernel(i8)\ndef add(x):\n    return x + VALUE\n"
    )

    def run(**environ):
        code = "from fused.small import add; print('sum:', add(1))"
        return run_fresh(code, cwd=tmp_path, NUMBA_CACHE_DIR=None, PYTHONDONTWRITEBYTECODE=1, **environ)

    return run


def test_cache_notices_a_change_in_an_imported_file(small_install, tmp_path):
    cold = small_install()
    assert "sum: 2" in cold and list(tmp_path.glob("fused/__pycache__/*.nbc"))
    assert cold.count("Compiling LoCo's CPU kernels") == 1
    (tmp_path / "format.py").write_text("VALUE = 5")
    assert "sum: 6" in small_install()


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is elsewhere")
def test_install_with_nowhere_to_write_still_runs(small_install, tmp_path):
    # A file in the folder's place stops root too, as permissions would not.
    (tmp_path / "fused" / "__pycache__").touch()
    output = small_install(XDG_CACHE_HOME=tmp_path / "fused" / "__pycache__")
    assert "sum: 2" in output and "NUMBA_CACHE_DIR" in output


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="other targets vectorize other loops")
@pytest.mark.parametrize(
    ("name", "operations"),
    [
        ("encode", ("fadd", "fadd reassoc", "fmul", "fsub", "sitofp", "trunc", "call.*umax")),
        ("decode", ("fadd", "fmul", "sitofp", "ashr")),
        ("fingerprint", ("mul", "xor")),
    ],
)
def test_loops_vectorize(name, operations):
    # Code that comes from the cache cannot be inspected.
    kernel = getattr(kernels, name)
    fresh = njit(kernel.signatures, nogil=True, error_model="numpy")(kernel.py_func)
    code = fresh.inspect_llvm(kernel.signatures[0])
    loops = "\n".join(re.findall(r"^vector\.body[^\n]*:.*?\n\n", code, re.MULTILINE | re.DOTALL))
    for operation in operations:
        assert re.search(rf"= (tail )?{operation}[a-z ]*\(?<\d+ x|= (tail )?{operation}\.v\d+", loops), (
            operation
        )
