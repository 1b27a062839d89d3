import torch

from loco_hf.runs.training import cpu_matmul
from tests.workers import run_ranks


def products_before_and_after():
    def products(dtype):
        torch.manual_seed(0)
        x, weight = (torch.randn(shape).to(dtype).requires_grad_() for shape in ((2, 2, 8, 16), (16, 16)))
        y = torch.nn.functional.linear(x, weight, weight[0]) / 4
        out = torch.nn.functional.scaled_dot_product_attention(y, x, x, is_causal=True) @ x.mT
        return [out.detach(), *torch.autograd.grad(out.sum(), (x, weight))]

    before = products(torch.float32), products(torch.bfloat16)
    torch.cpu.get_capabilities = dict
    assert cpu_matmul.enable_fp32_matmul() and cpu_matmul.enable_fp32_matmul()
    torch.testing.assert_close(products(torch.float32), before[0], rtol=0, atol=0)
    for ours, original in zip(products(torch.bfloat16), before[1], strict=True):
        assert ours.dtype == torch.bfloat16
        assert (ours - original).norm() < 0.02 * original.norm()
    a = torch.randn(64, 512).bfloat16()
    assert torch.equal(a @ a.T, (a.float() @ a.float().T).bfloat16())


def test_bf16_products_are_rounded_fp32_ones_and_fp32_is_untouched():
    run_ranks(products_before_and_after, world=1, join=False)  # In a worker, since it cannot be undone.
