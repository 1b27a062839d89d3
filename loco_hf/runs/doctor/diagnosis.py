"""The usual causes of a slow link, found from the nodes' facts and the measured rates.

Each private function looks for one cause, and yields its code and its text if it is there. None of them
communicates or reads a file.
"""

import statistics
from collections.abc import Iterable, Iterator, Sequence

from loco_hf.runs.doctor.facts import LOCO_VARIABLES, Interface, Node
from loco_hf.runs.doctor.results import Finding, Links, format_rate

# Bridges for containers, VPNs, a server's management port, and Wi-Fi.
_DETOURS = ("docker", "virbr", "br-", "tailscale", "wg", "tun", "zt", "usb", "wl")
# A rate under this fraction of another counts as much slower.
FAR_BELOW = 0.5
LEAST_LOCKED_MEMORY = 2**30

Cause = tuple[str, str]  # a code, and the text of the warning


def diagnose(
    nodes: Sequence[Node], backend: str | None, between: Links | None, several: bool = False
) -> list[Finding]:
    """Return the warnings for these nodes, each once, with the nodes that it concerns.

    `several` says that there are more nodes than these, as when the others could not be reached.
    """
    found: dict[Cause, list[int]] = {}
    for number, node in enumerate(nodes):
        causes = [*_unknown_interface(node, backend), *_no_peer_to_peer(node)]
        if several or len(nodes) > 1:
            causes += [*_idle_rdma(node), *_poor_rdma(node), *_wrong_interface(node)]
            causes += _below_card(node, number, between)
        for cause in causes:
            found.setdefault(cause, []).append(number)
    findings = [Finding(code, text, tuple(numbers)) for (code, text), numbers in found.items()]
    return [*findings, *_slow_links(between), *_differences(nodes)]


def _unknown_interface(node: Node, backend: str | None) -> Iterator[Cause]:
    """Look for a SOCKET_IFNAME variable that names no working interface."""
    variable = _interface_variable(backend == "nccl")
    value, names = node.environment.get(variable, ""), [each.name for each in node.interfaces if each.up]
    if not (value and names) or value.startswith("^"):
        return
    wanted = value.removeprefix("=").split(",")
    if backend == "nccl":  # NCCL takes what matches: by prefix, or after `=` by the whole name.
        known = any(name in wanted if value[0] == "=" else name.startswith(tuple(wanted)) for name in names)
    else:
        known = set(wanted) <= set(names)
    if not known:
        yield (
            "unknown-interface",
            f"{variable}={value} names no interface that is up. These are: {_first_few(names)}.",
        )


def _no_peer_to_peer(node: Node) -> Iterator[Cause]:
    """Look for GPUs in one node that cannot reach each other directly."""
    if node.nccl is None or len(node.ranks) < 2 or not node.nccl.transports or "P2P" in node.nccl.transports:
        return
    blamed = _variables_set(node, "NCCL_P2P_DISABLE", "NCCL_P2P_LEVEL", "NCCL_SHM_DISABLE")
    fix = (
        f"Try without {blamed}."
        if blamed
        else "See `nvidia-smi topo -p2p r`; many PCIe cards cannot do better."
    )
    through = "host memory" if "SHM" in node.nccl.transports else "the network"
    yield "no-peer-to-peer", f"The GPUs of one node talk through {through}, not directly. {fix}"


def _idle_rdma(node: Node) -> Iterator[Cause]:
    """Look for NCCL using sockets although the node has an RDMA card."""
    if not _on_sockets(node) or node.nccl is None:
        return
    active = [port for port in node.rdma_ports if port.active]
    if not active:
        if down := [port.name for port in node.rdma_ports if port.kind == "InfiniBand"]:
            text = f"NCCL uses sockets, and the InfiniBand port {_first_few(down)} is not active."
            yield "rdma-down", f"{text} Check the cable and the subnet manager with `ibstat`."
        return
    if blamed := _variables_set(node, "NCCL_IB_DISABLE", "NCCL_NET"):
        fix = f"Unset {blamed}."
    elif not node.rdma_devices_visible:
        fix = "There is no /dev/infiniband; give it to the container, with the capability IPC_LOCK."
    elif active[0].kind == "EFA":
        fix = "Install the aws-ofi-nccl plugin, and put it on LD_LIBRARY_PATH."
    elif node.nccl.lacks_verbs:
        fix = "NCCL could not load libibverbs; install rdma-core, or libibverbs1 and ibverbs-providers."
    elif blamed := _variables_set(node, "NCCL_IB_HCA"):
        fix = f"Check {blamed} against these names."
    else:
        fix = "If `ibv_devinfo` does not list it, install the card's provider for libibverbs."
    names = _first_few(port.name for port in active)
    yield "idle-rdma", f"NCCL uses sockets, while the {active[0].kind} port {names} is active and idle. {fix}"


def _poor_rdma(node: Node) -> Iterator[Cause]:
    """Look for RDMA without GPUDirect, with too little lockable memory, or on a slow port."""
    if node.nccl is None or not _on_verbs(node):
        return
    if "NET" in node.nccl.transports and not node.nccl.gpu_direct:
        blamed = _variables_set(node, "NCCL_NET_GDR_LEVEL")
        fix = f"Try without {blamed}." if blamed else "Load nvidia-peermem, and see `nvidia-smi topo -m`."
        yield "no-gpu-direct", f"NCCL copies through host memory, without GPUDirect RDMA. {fix}"
    if node.locked_memory_limit is not None and node.locked_memory_limit < LEAST_LOCKED_MEMORY:
        text = f"Only {node.locked_memory_limit // 1024:,} kB may be locked, which can stop RDMA."
        yield "locked-memory", f"{text} Use `ulimit -l unlimited`, or Docker's `--ulimit memlock=-1`."
    rates = {
        port.name: port.bits_per_second for port in node.rdma_ports if port.active and port.bits_per_second
    }
    used = {name: rate for name, rate in rates.items() if name in node.nccl.rdma_ports}
    if slower := [name for name, rate in used.items() if rate <= FAR_BELOW * max(rates.values())]:
        fastest = ",".join(name for name, rate in rates.items() if rate == max(rates.values()))
        text = f"NCCL was given the port {_first_few(slower)}, though others have {format_rate(max(rates.values()))}."
        yield "slower-rdma-port", f"{text} Try NCCL_IB_HCA=={fastest}."


def _wrong_interface(node: Node) -> Iterator[Cause]:
    """Look for traffic through a tunnel, or through a card much slower than another one."""
    if not (used := _used_interfaces(node)):
        return
    names, variable = [each.name for each in used], _interface_variable(node.nccl is not None)
    cards = [each for each in node.interfaces if each.up and each.bits_per_second and not each.enslaved]
    best = max((each for each in cards if each not in used), key=_speed, default=None)
    speed = max(map(_speed, used))
    if best and speed and speed <= FAR_BELOW * _speed(best):
        text = f"Traffic goes through {_first_few(names)} at {format_rate(speed)}, while {best.name} has"
        fix = f"If that reaches the other nodes, set {variable}={best.name}."
        yield "slower-interface", f"{text} {format_rate(_speed(best))}. {fix}"
    elif detours := [name for name in names if name.startswith(_DETOURS)]:
        text = f"Traffic goes through {_first_few(detours)}, by its name a bridge, tunnel or side channel."
        fix = f"set {variable}={best.name}" if best else f"name it in {variable}"
        yield "detour", f"{text} If the nodes have a direct link, {fix}."


def _below_card(node: Node, number: int, between: Links | None) -> Iterator[Cause]:
    """Look for a measured rate far below that of the node's cards."""
    if node.nccl is not None and _on_verbs(node):
        rates = [port.bits_per_second or 0 for port in node.rdma_ports if port.name in node.nccl.rdma_ports]
        # A rank uses one port.
        nominal, fix = sum(sorted(rates)[: len(node.ranks)]), "Test the fabric alone with `ib_write_bw`."
    else:
        nominal, fix = max(map(_speed, _used_interfaces(node)), default=0), "Test it alone with `iperf3`."
        if node.nccl is not None and not _variables_set(node, "NCCL_SOCKET_NTHREADS"):
            fix += " If that is fast, try NCCL_SOCKET_NTHREADS=4 NCCL_NSOCKS_PERTHREAD=4."
    # One slow peer must not put the blame on this node.
    own = (
        [link.bits_per_second for link in between.links if number in (link.source, link.target)]
        if between
        else []
    )
    if own and max(own) < FAR_BELOW * nominal:
        text = f"The link gives under half of the {format_rate(nominal)} that its cards have"
        yield "below-card", f"{text}: it may be shared, capped, or slower further on. {fix}"


def _slow_links(between: Links | None) -> Iterator[Finding]:
    """Look for a link that is much slower than the others."""
    if between is None:
        return
    usual = statistics.median_high(link.bits_per_second for link in between.links)
    for link in between.links:
        if link.bits_per_second < FAR_BELOW * usual:
            text = (
                f"Node {link.source} sends to node {link.target} at {format_rate(link.bits_per_second)}, against "
                f"{format_rate(usual)} elsewhere. Every step waits for the slowest link."
            )
            yield Finding("slow-link", text, (link.source, link.target))


def _differences(nodes: Sequence[Node]) -> Iterator[Finding]:
    """Look for versions, settings and hardware in which a node differs from the first."""

    def traits(node: Node) -> dict[str, object]:
        return {
            **node.versions,
            **{name: value for name, value in node.environment.items() if name in LOCO_VARIABLES},
            "the number of ranks": len(node.ranks),
            "the GPU": ", ".join(sorted(set(node.gpus))) or None,
            "NCCL's network": node.nccl and node.nccl.network,
            "the MTU": min((each.mtu for each in _used_interfaces(node) if each.mtu), default=None),
        }

    by_node = list(map(traits, nodes))
    for name in dict.fromkeys(name for each in by_node for name in each):
        values = [each.get(name) or "none" for each in by_node]
        if others := tuple(number for number, value in enumerate(values) if value != values[0]):
            text = f"The nodes differ: {name} is {values[0]} on node 0, but {values[others[0]]} on node {others[0]}."
            yield Finding("nodes-differ", text, others)


def _used_interfaces(node: Node) -> list[Interface]:
    """Return the interfaces that carried the probe, or if it never ran, those that NCCL meant to use."""
    if node.nccl is not None and not _on_sockets(node):
        return []
    names = node.carried_by or (node.nccl.socket_interfaces if node.nccl else ())
    return [each for each in node.interfaces if each.name in names]


def _on_sockets(node: Node) -> bool:
    return node.nccl is not None and node.nccl.network == "Socket"


def _on_verbs(node: Node) -> bool:
    return node.nccl is not None and (node.nccl.network or "").startswith("IB")


def _interface_variable(nccl: bool) -> str:
    return "NCCL_SOCKET_IFNAME" if nccl else "GLOO_SOCKET_IFNAME"


def _speed(interface: Interface) -> float:
    return interface.bits_per_second or 0.0


def _variables_set(node: Node, *variables: str) -> str:
    """List those of `variables` that are set, with their values, leaving out a switch that is 0."""
    values = {name: node.environment[name] for name in variables if name in node.environment}
    return " and ".join(f"{k}={v}" for k, v in values.items() if not (k.endswith("_DISABLE") and v == "0"))


def _first_few(names: Iterable[str], most: int = 8) -> str:
    listed = list(names)
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" if len(listed) > most else "")
