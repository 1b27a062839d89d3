import os
import time
from datetime import timedelta

import torch.distributed as dist

from loco_hf.errors import LoCoError
from loco_hf.runs.training import ranks
from tests.workers import run_ranks


def work_and_fail():
    def fail():
        raise LoCoError("The cause.")

    node = int(os.environ["GROUP_RANK"])
    shared = ranks.once_per_disk(dist.get_rank, lambda _: True)
    apart = ranks.once_per_disk(dist.get_rank, lambda _: node == 0)
    try:
        ranks.on_first_rank(fail)
    except LoCoError as error:
        return shared, apart, str(error)


def test_one_rank_works_for_each_disk_and_all_hear_of_a_failure():
    results = run_ranks(work_and_fail, world=4, per_node=2)
    assert results == [(0, 0, "The cause.")] * 2 + [(0, 2, "The cause.")] * 2


def outlast_the_timeout():
    ranks._POLL_SECONDS = 0.1
    dist.barrier()
    dist.distributed_c10d._set_pg_timeout(timedelta(seconds=2))
    return ranks.on_first_rank(lambda: time.sleep(3) or "done")


def test_the_work_may_outlast_the_groups_timeout():
    assert run_ranks(outlast_the_timeout) == ["done"] * 2
