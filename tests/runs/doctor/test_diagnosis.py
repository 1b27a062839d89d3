"""From folders laid out as sysfs is, and logs worded as NCCL's are, to what the user is told."""

import dataclasses

import pytest

from loco_hf.runs.doctor import nccl_log
from loco_hf.runs.doctor.diagnosis import diagnose
from loco_hf.runs.doctor.facts import Interface, RdmaPort, bytes_sent, read_node
from loco_hf.runs.doctor.results import Link, Links, Report


def log(*lines):
    return "".join(f"gpu1:71:93 [0] NCCL INFO {line}\n" for line in lines)


NVLINK = log("Channel 00/0 : 0[0] -> 1[1] via P2P/CUMEM/read")
SOCKETS = log(
    "NET/IB : No device found.",
    "NET/IB : Using [RO]; OOB eth0:192.0.2.1<0>",
    "NET/Socket : Using [0]eth0:192.0.2.1<0> [1]docker0:fe80::1%docker0<0>",
    "Using network Socket",
    "Channel 00/02 :    0   1   2   3",
    "Channel 00/0 : 0[0] -> 2[0] [send] via NET/Socket/0",
)
VERBS = log(
    "NET/IB : Using [0]mlx5_0:1/IB [RO]; OOB eth0:192.0.2.1<0>",
    "Using network IB",
    "Channel 00/0 : 0[0] -> 2[0] [send] via NET/IB/0/GDRDMA",
)
ACTIVE = ("4: ACTIVE", "InfiniBand", "200 Gb/sec (4X HDR)")


@pytest.fixture
def node(tmp_path_factory):
    def node(nccl=None, cards=None, ports=None, files=None, uverbs=True, carried_by=("eth0",), **environ):
        root = tmp_path_factory.mktemp("root")
        cards = {"lo": None, "docker0": None, **(cards or {"eth0": 25000})}
        counters = "".join(f"{name:>6}:1 2 0 0 0 0 0 0 300 4 0 0 0 0 0 0\n" for name in cards)
        tree = {"proc/net/dev": "Inter-| Receive\n face |bytes\n" + counters}
        for name, speed in cards.items():
            own = {"operstate": "up", "mtu": "1500", "speed": speed or 10000} | (
                {"device/uevent": ""} if speed else {}
            )
            tree |= {f"sys/class/net/{name}/{file}": text for file, text in own.items()}
        for name, texts in (ports or {}).items():
            own = zip(("state", "link_layer", "rate"), texts, strict=True)
            tree |= {f"sys/class/infiniband/{name}/ports/1/{file}": text for file, text in own}
        tree |= {"dev/infiniband/uverbs0": ""} if uverbs else {}
        for path, text in (tree | (files or {})).items():
            (root / path).parent.mkdir(parents=True, exist_ok=True)
            (root / path).write_text(f"{text}\n")
        found = read_node(environ, root)
        assert bytes_sent(root) == dict.fromkeys(cards, 300)
        return dataclasses.replace(
            found, ranks=(0, 1), carried_by=carried_by, nccl=nccl and nccl_log.parse(nccl)
        )

    return node


def told(*nodes, rates=()):
    nodes = nodes * 2 if len(nodes) == 1 else nodes
    links = [Link(number, (number + 1) % len(nodes), rate, 1e-4) for number, rate in enumerate(rates)]
    findings = diagnose(nodes, "nccl" if nodes[0].nccl else "gloo", Links.of(links) if links else None)
    return {finding.code: finding for finding in findings}


def test_cards_are_read_as_the_kernel_writes_them(node):
    ports = {"mlx5_0": ACTIVE, "mlx5_1": ("1: DOWN", "Ethernet", "2.5 Gb/sec (1X SDR)")}
    files = {"sys/class/net/eth1/operstate": "down", "sys/class/net/eth0/master": ""}
    found = node(cards={"eth0": 25000, "eth1": -1}, ports=ports, files=files)
    assert found.interfaces[1:] == (
        Interface("docker0", True, None, 1500),
        Interface("eth0", True, 25e9, 1500, enslaved=True),
        Interface("eth1", False, None, 1500),
    )
    assert found.rdma_ports == (
        RdmaPort("mlx5_0:1", True, "InfiniBand", 200e9),
        RdmaPort("mlx5_1:1", False, "RoCE", 2.5e9),
    )


def test_a_system_that_shows_nothing_gives_no_findings(tmp_path):
    assert not told(read_node({"GLOO_SOCKET_IFNAME": "en0"}, tmp_path), rates=(1e9, 1e9))


def test_nccls_choices_are_read_from_its_log():
    warning = "[2026-01-02 03:04:05] gpu1:71:93 [0] misc/socket.cc:9 NCCL WARN connect failed\n"
    sockets = nccl_log.parse(SOCKETS + 2 * warning)
    assert sockets == nccl_log.NcclLog(
        "Socket", ("eth0", "docker0"), (), ("NET",), warnings=("connect failed",)
    )
    both = nccl_log.joined([nccl_log.parse(VERBS), None, nccl_log.parse(NVLINK)])
    assert both == nccl_log.NcclLog("IB", (), ("mlx5_0:1",), ("NET", "P2P"), gpu_direct=True)


def test_healthy_clusters_give_no_findings(node):
    assert not told(node(VERBS + NVLINK, ports={"mlx5_0": ACTIVE}, carried_by=()), rates=(180e9, 170e9))
    assert not told(node(SOCKETS + NVLINK, NCCL_SOCKET_IFNAME="ib,eth"), rates=(20e9, 21e9))
    assert not told(node(SOCKETS + NVLINK, ports={"mlx5_0": ("1: DOWN", "Ethernet", "40 Gb/sec")}))
    assert not told(node(GLOO_SOCKET_IFNAME="eth0"), rates=(20e9, 21e9))
    # A pod's veth hides the real speed, and a bond's members are not to be named.
    assert not told(node(cards={"eth0": None, "eth1": 100000}), rates=(1e9, 1e9))
    assert not told(node(cards={"eth0": 10000, "eth1": 100000}, files={"sys/class/net/eth1/master": ""}))


def test_the_network_of_a_single_node_is_not_judged(node):
    assert not diagnose([node(SOCKETS + NVLINK, ports={"mlx5_0": ACTIVE})], "nccl", None)


@pytest.mark.parametrize(
    ("setup", "fix"),
    [
        ({"NCCL_IB_DISABLE": "1"}, "Unset NCCL_IB_DISABLE=1."),
        ({"NCCL_NET": "Socket"}, "Unset NCCL_NET=Socket."),
        ({"uverbs": False, "NCCL_IB_DISABLE": "0"}, "no /dev/infiniband"),
        ({"nccl": log("Failed to open libibverbs.so[.1]") + SOCKETS}, "install rdma-core"),
        ({"NCCL_IB_HCA": "mlx4"}, "Check NCCL_IB_HCA=mlx4"),
        ({"files": {"sys/class/infiniband/mlx5_0/device/uevent": "DRIVER=efa\nPCI_CLASS=1"}}, "aws-ofi-nccl"),
        ({}, "ibv_devinfo"),
    ],
)
def test_sockets_beside_an_idle_card_come_with_their_cause(node, setup, fix):
    finding = told(node(**{"nccl": SOCKETS, "ports": {"mlx5_0": ACTIVE}} | setup))["idle-rdma"]
    assert "mlx5_0:1 is active and idle" in finding.text and fix in finding.text and finding.nodes == (0, 1)


@pytest.mark.parametrize(
    ("setup", "code", "text"),
    [
        ({"cards": {"eth0": 1000, "ib0": 100000}}, "slower-interface", "set GLOO_SOCKET_IFNAME=ib0"),
        (
            {"nccl": SOCKETS + NVLINK, "cards": {"eth0": 1000, "eth1": 25000}, "carried_by": ()},
            "slower-interface",
            "at 1 Gbit/s, while eth1 has 25 Gbit/s. If that reaches the other nodes, set NCCL_SOCKET_IFNAME=eth1",
        ),
        ({"cards": {"eth0": 1000, "wg0": None}, "carried_by": ("wg0", "eth0")}, "detour", "through wg0"),
        ({"GLOO_SOCKET_IFNAME": "eth"}, "unknown-interface", "These are: lo, docker0, eth0"),
        (
            {"nccl": SOCKETS + NVLINK, "NCCL_SOCKET_IFNAME": "=eth"},
            "unknown-interface",
            "NCCL_SOCKET_IFNAME==eth",
        ),
        ({"nccl": SOCKETS + NVLINK, "ports": {"mlx5_0": ("2: INIT", *ACTIVE[1:])}}, "rdma-down", "ibstat"),
        ({"nccl": VERBS.replace("/GDRDMA", "") + NVLINK}, "no-gpu-direct", "nvidia-peermem"),
        (
            {
                "nccl": VERBS + NVLINK,
                "files": {"proc/self/limits": "Max locked memory   65536   65536   bytes"},
            },
            "locked-memory",
            "Only 64 kB",
        ),
        (
            {"nccl": VERBS + NVLINK, "ports": {"mlx5_0": (*ACTIVE[:2], "25 Gb/sec"), "mlx5_1": ACTIVE}},
            "slower-rdma-port",
            "NCCL_IB_HCA==mlx5_1:1",
        ),
        (
            {"nccl": VERBS + log("Channel 00 : 0[0] -> 1[1] via SHM/direct/direct"), "NCCL_P2P_DISABLE": "1"},
            "no-peer-to-peer",
            "through host memory, not directly. Try without NCCL_P2P_DISABLE=1",
        ),
    ],
)
def test_each_cause_is_named_alone(node, setup, code, text):
    findings = told(node(**setup))
    assert list(findings) == [code] and text in findings[code].text


def test_a_rate_far_below_the_cards(node):
    assert "NCCL_SOCKET_NTHREADS=4" in told(node(SOCKETS + NVLINK), rates=(5e9, 5e9))["below-card"].text
    on_verbs = node(VERBS + NVLINK, ports={"mlx5_0": ACTIVE})
    assert "half of the 200 Gbit/s" in told(on_verbs, rates=(50e9, 50e9))["below-card"].text


def test_one_slow_node_is_picked_out(node):
    findings = told(*[node()] * 4, rates=(20e9, 20e9, 1e9, 1e9))
    assert findings["below-card"].nodes == (3,)
    assert "Node 3 sends to node 0 at 1 Gbit/s, against 20 Gbit/s" in findings["slow-link"].text


def test_nodes_that_differ(node):
    usual = node()
    for other, text in (
        (node(LOCO_BITS="2"), "LOCO_BITS is none on node 0, but 2 on node 2"),
        (node(files={"sys/class/net/eth0/mtu": 9000}), "the MTU is 1500 on node 0, but 9000"),
        (dataclasses.replace(usual, versions=usual.versions | {"torch": "2.1"}), "but 2.1 on node 2"),
        (dataclasses.replace(usual, ranks=(4,)), "the number of ranks is 2"),
    ):
        finding = told(usual, usual, other)["nodes-differ"]
        assert text in finding.text and finding.nodes == (2,)


def test_only_named_variables_reach_the_report(node):
    secrets = dict.fromkeys(("HF_TOKEN", "AWS_SECRET_ACCESS_KEY", "NCCL_API_KEY", "LOCO_TOKEN"), "s3cret")
    text = Report(nodes=[node(SOCKETS, NCCL_IB_DISABLE="1", **secrets)]).as_json()
    assert '"NCCL_IB_DISABLE": "1"' in text and "s3cret" not in text and "192.0.2.1" not in text
