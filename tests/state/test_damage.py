"""State of the wrong form is given up with a warning. An exception on one rank would leave the others waiting."""

import torch
from safetensors.torch import save_file
from torch.nn.parallel import DistributedDataParallel

from loco_hf import LoCoPlugin
from loco_hf.state import storage
from tests.workers import device, run_ranks

DAMAGE = [{"run": "a"}, {"errors": {"weight": []}}, {"errors": None}, {"steps": [1]}, {"bytes_sent": "a"}]


def load_damaged(folder):
    model = DistributedDataParallel(torch.nn.Linear(8, 8).to(device()))
    plugin = LoCoPlugin().install(model, torch.optim.SGD(model.parameters(), lr=0.1))
    rank = torch.distributed.get_rank()
    for damage in DAMAGE:
        plugin.load_state_dict(plugin.state_dict() | (damage if rank else {}))
    plugin.save(folder)
    save_file({}, storage.path_in(folder, rank), {"loco": "[" * 100_000})
    plugin.load(folder)


def test_values_of_the_wrong_kind_give_zero_error_on_all_ranks(tmp_path):
    printed = run_ranks(load_damaged, tmp_path).output[0]
    assert printed.count("starts from zero error") == len(DAMAGE) + 1
