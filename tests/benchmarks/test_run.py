"""The benchmark, on a tiny model. No speed is asserted here."""

import os
from pathlib import Path

import pytest

from benchmarks import run
from benchmarks.speed import results
from benchmarks.speed.network import INTERFACE, NoNamespaces, two_hosts
from tests.links import hosts_or_skip, run_on_two_hosts
from tests.workers import run_ranks

TINY = ["--width", "128", "--layers", "1", "--length", "16", "--steps", "1"]


def run_unlaunched(argv):
    del os.environ["RANK"]
    run.main(argv)


@pytest.mark.slow
def test_on_its_own_shaped_link(tmp_path):
    names = ["fsdp2", "fsdp2-loco", "ddp-bf16", "ddp-powersgd"]
    argv = [*TINY, "--output", str(tmp_path), "--rates", "100", "--parts", "speed", "--contenders", *names]
    with hosts_or_skip():
        (printed,) = run_ranks(run_unlaunched, argv, world=1, join=False).output
    speed = results.load(tmp_path, results.SPEED)
    assert list(speed.runs) == names
    for name, bits in [("fsdp2", 48), ("fsdp2-loco", 20.375), ("ddp-bf16", 32)]:
        sent = speed.link(name, None)["bytes_per_step"]
        assert 1 <= sent / (speed.runs[name]["parameters"] * bits / 16) < 1.25
        assert speed.seconds(name, 100) > 0.9 * sent * 8 / 100e6
        assert speed.runs[name]["held_out_loss"] == pytest.approx(speed.runs["fsdp2"]["held_out_loss"], 0.01)
    assert speed.runs["fsdp2"]["held_out_loss"] < 5.3  # Untrained, it is ln(256) = 5.55.
    assert "speed-up over the baseline" in printed
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_on_a_link_with_latency(tmp_path):
    argv = [
        *TINY,
        "--output",
        str(tmp_path),
        "--parts",
        "latency",
        "--latency",
        "60",
        "--contenders",
        "ddp-loco",
    ]
    with hosts_or_skip(round_trip_seconds=0):
        (printed,) = run_ranks(run_unlaunched, argv, world=1, join=False).output
    _, delayed = results.load(tmp_path, results.LATENCY).runs["ddp-loco"]["links"]
    # An all-reduce cannot take less than a round trip.
    assert delayed["step_seconds"] > delayed["round_trip_seconds"] == 0.06
    assert "6 layers: round trips" in printed


@pytest.mark.slow
def test_the_control_of_overlap_sends_locos_bytes(tmp_path):
    argv = [*TINY, "--output", str(tmp_path), "--rates", "100", "--parts", "overlap"]
    with hosts_or_skip():
        (printed,) = run_ranks(
            run_unlaunched, [*argv, "--contenders", "ddp-loco", "control"], world=1, join=False
        ).output
    overlap = results.load(tmp_path, results.OVERLAP)
    ours, control = (overlap.link(name, None)["bytes_per_step"] for name in overlap.runs)
    assert control == pytest.approx(ours, rel=0.1) and overlap.rates == [None, 100]
    assert "% busy" in printed


@pytest.mark.slow
def test_under_a_launcher(tmp_path):
    argv = [*TINY, "--output", str(tmp_path), "--interface", INTERFACE, "--contenders", "full-loco-w4", "ddp"]
    run_on_two_hosts(run.main, argv, join=False)
    speed, larger = (results.load(tmp_path, part) for part in (results.SPEED, results.TEN_TIMES))
    assert speed.rates == [None]
    for part in (speed, larger):
        bits = 16 * part.link("full-loco-w4", None)["bytes_per_step"] / part.runs["ddp"]["parameters"]
        assert 8.5 <= bits < 12
    assert "bytes of memory" in (tmp_path / "tables.md").read_text()


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["--rates", "0"], "not above zero"),
        (["--width", "100"], "multiple of 64"),
        (["--interface", "lo"], "under torchrun"),
        ([], "--overwrite"),
    ],
)
def test_bad_arguments_are_refused(argv, message, tmp_path, capsys):
    results.path_of(tmp_path, results.SPEED).write_text("earlier")
    with pytest.raises(SystemExit):
        run.main([*argv, "--output", str(tmp_path)])
    assert message in capsys.readouterr().err.splitlines()[-1]


def test_hosts_need_iproute2(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(NoNamespaces, match="Install iproute2"), two_hosts():
        pass


def test_hosts_go_with_their_block():
    with hosts_or_skip() as hosts:
        namespaces = [Path(host.namespace) for host in hosts]
        inodes = {path.stat().st_ino for path in namespaces}
        assert len(inodes) == 2
        # A name would keep the namespace alive after a kill.
        assert not any(str(inode) in Path("/proc/self/mountinfo").read_text() for inode in inodes)
    assert not any(path.exists() for path in namespaces)
