import pytest

from loco_hf.elastic.choice import Offer, Summary, assign_folders, changes, choose

ABC, AB = dict.fromkeys("abc", ""), dict.fromkeys("ab", "")
# After the restart, which went on from step 8, the ids have a prime.
SNAPSHOTS = [
    Summary("4", "run", 4, 0, "0", ABC),
    Summary("8", "run", 8, 0, "4", ABC),
    Summary("12", "run", 12, 0, "8", ABC),
    Summary("8'", "run", 8, 1, "8", AB),
    Summary("12'", "run", 12, 1, "8'", AB),
]


@pytest.mark.parametrize(
    ("held", "expected"),
    [
        ({"a": "4 8", "b": "4 8"}, "8"),
        ({"a": "8 12", "b": "4 8"}, "8"),
        ({"a": "8 12", "b": "4"}, "12"),
        ({"a": "8 12", "d": ""}, "12"),
        ({"a": "12", "b": "4 8"}, "12"),
        ({"a": "8' 12'", "b": "8' 12'", "c": "8 12"}, "12'"),
        ({"a": "8' 12'", "b": "8' 12'", "c": "8'"}, "12'"),
        ({"a": "8 8'", "b": "8 8'", "c": "8 12"}, "8"),
        ({"d": "", "e": ""}, None),
    ],
)
def test_the_newest_that_the_survivors_hold_is_chosen(held, expected):
    chosen = choose(
        {node: {each.id: each for each in SNAPSHOTS if each.id in ids.split()} for node, ids in held.items()}
    )
    assert (chosen and chosen.id) == expected


def test_on_a_shared_disk_a_node_gets_its_own_folder_and_a_new_one_the_newest_that_is_free():
    def seen(own):
        return [Offer(name, name == own, step) for name, step in (("x", 4), ("y", 8), ("z", 8))]

    assert assign_folders([seen(None), seen("y"), seen(None), seen(None)]) == ["z", "y", "x", None]


@pytest.mark.parametrize(
    ("now", "lost", "joined"),
    [
        ({"x": "a", "z": "c"}, ["b"], ["c"]),
        ({"x": "a", "y": "c"}, ["b"], ["c"]),
        ({"x": "c", "y": "d"}, [], []),
    ],
    ids=["replaced", "replaced on a shared disk", "launched again"],
)
def test_losses_and_joins_are_told_from_a_new_launch(now, lost, joined):
    assert changes({"x": "a", "y": "b"}, now) == (lost, joined)
