"""Several plugins on one Accelerator keep their states apart."""

import torch
import torch.distributed as dist

from loco_hf import LoCoPlugin
from tests.training import accelerated, accelerated_steps, tiny_llama
from tests.workers import run_ranks


def two_models(install_order):
    """The models are alike in shape, so either would accept the other's error."""
    model, optimizer, _, accelerator = accelerated("ddp", None)
    other = tiny_llama()
    pairs = [(model, optimizer), accelerator.prepare(other, torch.optim.SGD(other.parameters(), lr=0.1))]
    plugins = {index: LoCoPlugin().install(*pairs[index], accelerator) for index in install_order}
    return accelerator, pairs, [plugins[index] for index in sorted(plugins)]


def errors(plugins):
    return [plugin.stats()["loco/error_norm"] for plugin in plugins]


def save_and_load(folder):
    accelerator, pairs, plugins = two_models([0, 1])
    for pair, steps in zip(pairs, (range(2), range(5, 8)), strict=True):
        accelerated_steps(*pair, accelerator, steps)
    first, second = errors(plugins)
    assert 0 != first != second != 0
    accelerator.save_state(folder / "now")
    # What earlier releases wrote: both plugins saved into the checkpoint's own folder.
    for plugin in plugins:
        plugin.save(folder / "released")
        plugin.remove()
    accelerator.save_state(folder / "released")
    dist.barrier()

    for name, order, expected in (
        ("now", [0, 1], [first, second]),
        ("now", [1, 0], [first, second]),
        ("now", [0], [first]),
        ("released", [0, 1], [0, second]),
    ):
        accelerator, _, plugins = two_models(order)
        accelerator.load_state(folder / name)
        assert errors(plugins) == expected, (name, order)


def test_each_plugin_gets_its_own_error_back(tmp_path):
    assert run_ranks(save_and_load, tmp_path).output[0].count("starts from zero error") == 1
