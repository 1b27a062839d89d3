import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from loco_hf.comm.layout import Layout
from loco_hf.comm.topology import Topology
from loco_hf.comm.world import node_name
from tests.comm.layouts import segments_of


def test_inter_node_groups_join_ranks_of_equal_index_in_any_numbering():
    topology = Topology.plan(3, ["a", "b", "a", "b"], "auto")
    assert topology.hierarchical
    assert (topology.node, topology.peers, topology.ranks_by_inter_node_group) == (
        (1, 3),
        (2, 3),
        (0, 1, 2, 3),
    )
    assert Topology.plan(1, ["a", "a", "b", "b"], "auto").peers == (1, 3)


@pytest.mark.parametrize(
    ("names", "mode", "warning"),
    [
        ("aaaa", "auto", None),
        ("aabb", "flat", None),
        ("aaab", "flat", None),
        ("aaab", "auto", "unequal size (3, 1 ranks)"),
        ("aaab", "hierarchical", "unequal size"),
        ("aaaa", "hierarchical", "found one node"),
    ],
)
def test_flat_cases(names, mode, warning, caplog):
    topology = Topology.plan(0, list(names), mode)
    assert (topology.hierarchical, topology.node, topology.peers) == (False, (0,), (0, 1, 2, 3))
    assert [warning in message for message in caplog.messages] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("environ_of", "expected"),
    [
        (lambda rank: {"GROUP_RANK": str(rank // 2)}, ((0, 1), (2, 3))),
        (lambda rank: {"SLURM_NODEID": str(rank % 2)}, ((0, 2), (1, 3))),
        (lambda rank: {"GROUP_RANK": str(rank // 2), "SLURM_NODEID": str(1 - rank // 2)}, ((0, 1), (2, 3))),
        (lambda rank: {"LOCAL_WORLD_SIZE": "2"}, ((0, 1), (2, 3))),
    ],
)
def test_nodes_are_found_from_the_launcher(environ_of, expected):
    assert (
        Topology.plan(0, [node_name(rank, environ_of(rank)) for rank in range(4)], "auto").nodes == expected
    )


def test_the_host_name_is_the_last_resort():
    assert node_name(5, {}) == node_name(5, {"LOCAL_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "5"})
    assert node_name(5, {}) == socket.gethostname()


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.integers(0, 700), max_size=6), st.integers(1, 7), st.integers(1, 70))
def test_layouts_cover_each_value_once(sizes, ranks, block):
    parameters = [(f"p{index}", sum(sizes[:index]), size) for index, size in enumerate(sizes)]
    expected = [(name, at) for name, start, size in parameters for at in range(start, start + size)]
    shard = max(1, -(-sum(sizes) // ranks))
    dealt = segments_of(Layout.for_all_reduce(parameters, range(ranks), block), ranks)
    chunked = segments_of(Layout.flat(parameters, shard), ranks)
    for segments in (dealt, chunked):
        assert [
            (name, at) for name, _, start, size, _ in segments for at in range(start, start + size)
        ] == expected
    assert all(start == owner * shard + target for _, owner, start, _, target in chunked)
    assert sum(-(-segment[3] // block) for segment in dealt) == sum(-(-size // block) for size in sizes)
