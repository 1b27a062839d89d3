"""The tests that CI runs on the oldest transformers and accelerate: all that LoCo asks of those two."""

import accelerate
import pytest
import transformers

from loco_hf.adapters.versions import TESTED
from tests.adapters import test_wrappers
from tests.adapters.trainer import test_loading, test_secrets
from tests.elastic import test_trainer as elastic
from tests.state import test_resume


@pytest.mark.parametrize("library", [transformers, accelerate])
def test_these_are_the_oldest(library):
    assert library.__version__.startswith(f"{TESTED[library.__name__].oldest}.")


@pytest.mark.parametrize("kind", ["fsdp2", "fsdp1", "ddp"])
def test_the_trainer_matches_the_baseline_and_resumes(kind, tmp_path):
    test_wrappers.test_16_bits_match_the_baseline_and_4_bits_track_it(kind, "trainer", tmp_path)
    test_resume.test_trainer_resumes_bit_for_bit_across_a_reset_from_a_moved_folder(
        kind, {}, {}, {}, tmp_path
    )


def test_the_checkpoint_safeguards_hold(tmp_path):
    test_loading.test_a_missing_weight_stops_all_ranks(tmp_path / "missing")
    test_secrets.test_a_pickle_keeps_the_rest_and_a_copy_keeps_everything(tmp_path)


def test_an_accelerate_loop_resumes(tmp_path):
    test_resume.test_accelerate_resumes_bit_for_bit("fsdp2", tmp_path)


def test_an_elastic_run_recovers(tmp_path):
    elastic.test_neither_snapshots_nor_a_restart_of_the_same_nodes_change_a_bit(
        tmp_path / "same", "a second epoch"
    )
    elastic.test_the_first_node_is_lost_and_a_new_one_joins_as_the_first(tmp_path / "others", "accumulation")
