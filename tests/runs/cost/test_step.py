import dataclasses
import math
from pathlib import Path

import pytest

from benchmarks import paper_fit
from loco_hf import LoCoConfig
from loco_hf.comm import outbox
from loco_hf.runs.cost import RUNTIMES, Cluster, Job, Runtime, predict
from loco_hf.runs.cost.inputs import model_size, parse_bandwidth, parse_count, parse_seconds

PLAIN = Runtime(math.inf, 0, 0, 0)
FOUR_NODES = Cluster(4, 8, 1e9, math.inf)
DEFAULT, EIGHT, FOUR = LoCoConfig(), LoCoConfig(weight_bits=8), LoCoConfig(weight_bits=4)


def bits(config, cluster=FOUR_NODES, runtime=PLAIN, **job):
    """Bits a parameter across the slow link, without the factor (N-1)/N."""
    peers = cluster.nodes if cluster.nodes > 1 else cluster.ranks_per_node
    return predict(Job(1e9, 1, **job), cluster, runtime, config).bytes_sent * 8 / 1e9 * peers / (peers - 1)


@pytest.mark.parametrize("cluster", [FOUR_NODES, Cluster(2, 1, 1e9), Cluster(1, 3, 0)])
@pytest.mark.parametrize(
    ("sharding", "expected"),
    [
        ("no-reshard", [32, 20.375, 12.625, 8.625]),
        ("optimizer", [32, 20.375, 12.625, 8.625]),
        ("full", [48, 36.375, 20.875, 8.625]),
        ("ddp", [32, 8.75]),
    ],
)
def test_traffic_of_each_mode(cluster, sharding, expected):
    configs = [None, DEFAULT, EIGHT, FOUR][: len(expected)]
    assert [bits(config, cluster, sharding=sharding) for config in configs] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("config", "job", "expected"),
    [
        (None, {"sharding": "hsdp"}, 32),
        (DEFAULT, {"sharding": "hsdp"}, 8.75),
        (None, {"accumulation": 4}, 4 * 32 + 16),
        (None, {"accumulation": 4, "sharding": "optimizer"}, 32),
        (None, {"accumulation": 4, "sync_each_batch": True}, 4 * 48),
        (FOUR, {"accumulation": 4, "sync_each_batch": True}, 8.625),
        (LoCoConfig(accumulate_in_node=False), {"accumulation": 4, "sync_each_batch": True}, 4 * 36.375),
        (DEFAULT, {"trainable": 1e7}, 32 + 0.04375),
        (FOUR, {"trainable": 1e7}, 0.08625),
        (LoCoConfig(bits=16), {}, 48),
        (LoCoConfig(bits=1, block_size=16), {}, 34),
        (LoCoConfig(topology="flat"), {}, 32 + 8 * 4.375),
        (None, {"sharding": "ddp", "gradient_bits": 32}, 64),
    ],
)
def test_traffic_of_other_jobs(config, job, expected):
    assert bits(config, **job) == pytest.approx(expected)


def test_gloo_doubles_only_its_own_reduce_scatter():
    gloo = {"runtime": RUNTIMES["cpu"], "sharding": "no-reshard"}
    assert bits(None, **gloo) == pytest.approx(48)
    assert bits(LoCoConfig(bits=16), **gloo) == pytest.approx(32)
    assert bits(None, runtime=RUNTIMES["cpu"], sharding="ddp") == pytest.approx(32)


@pytest.mark.parametrize(
    ("config", "cluster", "job", "expected"),
    [
        (DEFAULT, Cluster(1, 8, 0), {}, 1.046875),
        (DEFAULT, FOUR_NODES, {}, 1.046875 / 8),
        (DEFAULT, FOUR_NODES, {"sharding": "ddp"}, 1.046875 * 1.25 / 8),
        (DEFAULT, FOUR_NODES, {"accumulation": 2, "sync_each_batch": True}, 5.046875 / 8),
        (FOUR, FOUR_NODES, {"trainable": 1e8}, 2.1046875 / 8),
        (LoCoConfig(beta=0), FOUR_NODES, {}, 0),
    ],
)
def test_extra_bytes_a_parameter(config, cluster, job, expected):
    assert predict(Job(1e9, 1, **job), cluster, PLAIN, config).extra_memory == pytest.approx(expected * 1e9)


def test_a_step_worked_by_hand():
    # Each 16-bit pass sends 1 GB and takes 1 s; forward takes 1 s and backward 2 s.
    job, cluster = Job(1e9, 3), Cluster(2, 1, 1e9)
    assert predict(job, cluster, PLAIN).step_seconds == pytest.approx(6)
    assert predict(job, cluster, Runtime(math.inf, 1, 1, 1)).step_seconds == pytest.approx(3)
    runtime = Runtime(codec_speed=1e10, gradient_overlap=0.5, weight_overlap=0, stock_scatter_overlap=0)
    assert predict(job, cluster, runtime, DEFAULT).step_seconds == pytest.approx(3 + 0.1 + 2 + 4.375 / 16 / 2)


def test_a_step_on_gloo_worked_by_hand():
    # Each 16-bit pass sends 1 GB, which holds the link for 1 s and a core for 0.1 s.
    runtime = Runtime(math.inf, 1, 0, 0, stock_gather_slowdown=1.5, send_speed=1e10)

    def seconds(sharding, config):
        return predict(Job(1e9, 3, sharding), Cluster(2, 1, 1e9), runtime, config).step_seconds

    exact = LoCoConfig(bits=16)
    assert seconds("no-reshard", None) == seconds("optimizer", exact) == pytest.approx(3 + 1.5 + 1)
    assert seconds("no-reshard", exact) == pytest.approx(3 + 1 + 0.1)


def test_overlap_hides_no_more_than_there_is_compute():
    cost = predict(Job(1e9, 0.3), Cluster(2, 1, 1e9), Runtime(math.inf, 1, 1, 1))
    assert cost.step_seconds == pytest.approx(3)


def test_quantities_as_people_type_them():
    assert [parse_count(text) for text in ("7B", "7b", "7e9", "7000 M", "7_000_000_000")] == [7e9] * 5
    assert {parse_bandwidth(text) for text in ("100Gbit", "100 Gb/s", "100gbps", "12.5GB/s")} == {12.5e9}
    assert {parse_seconds(text) for text in ("0.25", ".25s", "250ms")} == {0.25}


@pytest.mark.parametrize(
    "text", ["100", "100G", "100gb", "100GBPS", "0Gbit", "-1Gbit", "1,5Gbit", "1e999Gbit"]
)
def test_an_ambiguous_or_impossible_bandwidth_is_refused(text):
    with pytest.raises(ValueError, match="such as 100Gbit"):
        parse_bandwidth(text)


def test_size_from_a_config(tmp_path):
    from transformers import MixtralConfig

    MixtralConfig().save_pretrained(tmp_path)  # 8x7B: 46.7B parameters, of which a token meets 12.9B
    size = model_size(str(tmp_path / "config.json"))
    assert (size.parameters, size.active) == pytest.approx((46.7e9, 12.9e9), rel=0.002)


def test_the_paper_fit_never_sees_the_loco_columns():
    rows = paper_fit.read_rows()
    blinded = [dataclasses.replace(row, loco=math.nan) for row in rows]
    assert [p.loco for p in paper_fit.fit(blinded)] == [p.loco for p in paper_fit.fit(rows)]


def test_the_documented_error_of_the_paper_fit_is_current():
    page = (Path(__file__).parents[3] / "docs/reference/planning.md").read_text(encoding="utf-8")
    assert paper_fit.summary(paper_fit.fit(paper_fit.read_rows())) in page


def test_latency_worked_by_hand():
    def round_trips(config, nodes=2, runtime=PLAIN, **job):
        far = Cluster(nodes, 8, math.inf, math.inf, round_trip_seconds=1)
        return predict(Job(1e9, 0, layers=23, **job), far, runtime, config).step_seconds

    # Each of 24 units is gathered twice and reduced once, in half a round trip for each other node.
    assert [round_trips(None), round_trips(None, nodes=4), round_trips(None, nodes=1)] == [36, 108, 0]
    # LoCo's gradients leave in four waves, and so do its deltas.
    assert PLAIN.waves == RUNTIMES["gpu"].waves == outbox.WAVES == 4
    assert [round_trips(config) for config in (DEFAULT, EIGHT, FOUR)] == [24 + 2, 24 + 2, 2 + 2]
    assert round_trips(FOUR, nodes=4, accumulation=3) == 4 + 2 * 0.5
    assert round_trips(LoCoConfig(local_steps=3), sharding="hsdp") == 0.5


def test_auto_and_local_steps():
    auto = LoCoConfig(weight_bits="auto")
    assert [bits(auto), bits(auto, sharding="ddp"), bits(auto, Cluster(1, 8, 0))] == pytest.approx(
        [8.625, 8.75, 36.375]
    )
    assert bits(LoCoConfig(local_steps=16), sharding="hsdp") == pytest.approx(8.5 / 16)
    with pytest.raises(ValueError, match="plan sharding `hsdp`"):
        bits(LoCoConfig(local_steps=16))
