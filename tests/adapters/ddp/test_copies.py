"""Copying or pickling a model, as an EMA does, gives a model without LoCo."""

import copy
import io
import pickle

import torch
from torch.optim.swa_utils import AveragedModel

from loco_hf import LoCoPlugin
from tests.probe import Probe, noise, probe_gradients
from tests.training import distance, plain
from tests.workers import run_ranks

SHAPES = [(20, 64)]


def through_a_file(model):
    torch.save(model, file := io.BytesIO())
    assert b"loco_hf" not in file.getvalue()
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


def copy_and_train():
    given = [noise(SHAPES[0], 0)]
    baseline, _, _ = plain("ddp", None, Probe(SHAPES))
    (exact,) = probe_gradients(baseline, given)
    model, optimizer, loco = plain("ddp", {}, Probe(SHAPES))
    for installed in (True, False):
        for clone in (copy.deepcopy(model), AveragedModel(model).module, through_a_file(model)):
            assert torch.equal(probe_gradients(clone, given)[0], exact)
            assert vars(clone).keys() == vars(copy.deepcopy(baseline)).keys()
        assert b"loco_hf" not in pickle.dumps(optimizer)
        assert (distance(probe_gradients(model, given)[0], exact) > 0.05) == installed
        loco.remove()
    assert vars(model).keys() == vars(baseline).keys()
    clone = copy.deepcopy(model)
    LoCoPlugin().install(clone, torch.optim.SGD(clone.parameters()))
    assert 0.05 < distance(probe_gradients(clone, given)[0], exact) < 0.2


def test_a_copy_has_nothing_of_loco_and_can_be_given_its_own():
    run_ranks(copy_and_train)
