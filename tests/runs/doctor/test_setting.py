import json

import pytest

from loco_hf.cli import main
from loco_hf.runs.doctor.facts import Node
from loco_hf.runs.doctor.results import Kernels, Links, Report
from loco_hf.runs.doctor.setting import settings


def gpus(nodes, between, inside=1.6e12, memory=85_899_345_920):
    return Report(
        backend="nccl",
        nodes=[Node("host", ranks=tuple(range(8)))] * nodes,
        inside_node=Links(inside, 1e-5, ()),
        between_nodes=between and Links(between, 1e-4, ()),
        kernels=[Kernels("cuda", "triton", values_per_second=123.456e9)],
        matmul_flops=287.3e12,
        gpu_memory=memory,
    )


@pytest.mark.parametrize(
    ("report", "modes"),
    [
        (gpus(1, None), ["stock", "stock"]),
        (gpus(4, 1.5e12), ["stock", "stock"]),
        (gpus(4, 93.1e9), ["weight_bits=4", "default"]),
        (gpus(2, 0.94e9, inside=1e11, memory=16.9e9), ["weight_bits=4", "default"]),
    ],
)
def test_the_setting_is_what_the_printed_command_advises(report, modes, capsys):
    found = settings(report)
    assert [setting.mode for setting in found] == modes
    for setting in found:
        assert main([*setting.plan.split()[1:], "--json"]) == 0
        assert setting.text.endswith(json.loads(capsys.readouterr().out)["verdict"])


def test_it_says_when_fewer_nodes_without_loco_are_faster():
    slow, fast = (settings(gpus(4, rate))[0] for rate in (5e9, 93.1e9))
    assert slow.faster_setup.endswith("on 1 node with accumulation 4, without LoCo")
    assert "Leave LoCo off. Train on only 1 of the 4 nodes." in slow.text
    assert "Leave LoCo off" not in fast.text


def test_nothing_is_advised_after_a_failure():
    report = gpus(4, 25e9)
    report.failures.append("DDP with default: wrong")
    assert settings(report) == []
