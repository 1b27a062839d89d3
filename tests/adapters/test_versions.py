"""Releases that have not been tested, and the bounds that the package declares."""

import re
import sys

import pytest
import torch
import torch.distributed.fsdp

from loco_hf import LoCoError
from loco_hf.adapters import versions
from loco_hf.adapters.private import require
from tests.training import plain, train_steps
from tests.workers import ROOT, run_ranks


@pytest.fixture
def release(monkeypatch):
    """Sets the release that torch reports, with the other libraries at tested ones."""
    monkeypatch.setattr(versions, "_announced", set(versions.TESTED) - {"torch"})
    return lambda version: monkeypatch.setattr(torch, "__version__", version)


@pytest.mark.parametrize("version", ["2.9.0", "2.10.0a0+git1234", "2.16.7+cu130"])
def test_a_tested_release_earns_no_word(release, version):
    release(version)
    assert versions.untested_notice(self_check=True) is None


@pytest.mark.parametrize("version", ["2.8.0", "2.17.0.dev20270101", "2.100.0", "3.0.0"])
def test_another_release_is_named_once(release, version):
    release(version)
    assert f"not been tested on torch {version}, only on torch 2.9 to" in versions.untested_notice(True)
    assert versions.untested_notice(True) is None


def test_without_the_self_check_the_notice_promises_nothing(release):
    release("3.0.0")
    assert "with self_check off nothing shows" in versions.untested_notice(self_check=False)


def test_a_missing_name_comes_with_the_installed_releases(release):
    release("3.0.0")
    with pytest.raises(LoCoError, match=r"`object\.gone`.*this is torch 3\.0\.0, transformers \d"):
        require(object(), "gone")


def train_twice_on_a_future_torch():
    torch.__version__ = "3.0.0"
    return [train_steps(*plain(kind, {})[:2], range(2)) for kind in ("fsdp2", "ddp")]


def test_a_newer_release_trains_and_says_so_once():
    assert (
        "".join(run_ranks(train_twice_on_a_future_torch).output).count("not been tested on torch 3.0.0") == 1
    )


def train_without_fsdp1():
    package = torch.distributed.fsdp
    for name in ("fully_sharded_data_parallel", "_flat_param", "_init_utils", "_optim_utils"):
        sys.modules[f"{package.__name__}.{name}"] = None
        delattr(package, name)
    del package.FullyShardedDataParallel, package.FlatParameter, package.ShardingStrategy
    for name in [name for name in sys.modules if name.startswith("loco_hf") and ".codec" not in name]:
        del sys.modules[name]
    from loco_hf import LoCoCallback, enable_cpu_fsdp

    enable_cpu_fsdp()
    sent = []
    for kind in ("fsdp2", "ddp"):
        model, optimizer, _ = plain(kind, None)
        loco = LoCoCallback().plugin.install(model, optimizer)
        train_steps(model, optimizer, range(1))
        sent.append(loco.stats()["loco/bytes_sent"])
    return sent


def test_the_removal_of_fsdp1_leaves_the_rest_working():
    assert all(min(sent) > 0 for sent in run_ranks(train_without_fsdp1))


@pytest.mark.parametrize("name", versions.CORE)
def test_the_requirement_is_a_lower_bound_and_the_stacks_are_the_ends_of_the_range(name):
    _, oldest, newest = versions.TESTED[name]
    assert re.findall(rf'"{name}([<>=!~][^"]*)"', (ROOT / "pyproject.toml").read_text()) == [f">={oldest}"]
    for stack, minor in (("oldest", oldest), ("newest", newest)):
        assert f"{name}=={minor}." in (ROOT / f"tests/environments/requirements/{stack}.txt").read_text()
