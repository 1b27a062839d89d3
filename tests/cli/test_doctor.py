import dataclasses
import json
import os
import subprocess
import sys
import time

import pytest

from loco_hf import LoCoError, LoCoPlugin
from loco_hf.cli import main
from loco_hf.codec import select_backend
from loco_hf.codec.verify import check_kernels
from loco_hf.comm.reducer import Reducer
from loco_hf.runs.doctor import ranks
from tests.links import run_on_two_hosts
from tests.test_packaging import EXTRAS
from tests.workers import ON_GPU, device, run_ranks

pytestmark = pytest.mark.skipif(ON_GPU, reason="these place several nodes on one machine, or count on gloo")


def doctor(path, *options, plant=None):
    os.environ["HF_TOKEN"] = "s3cret"
    if plant:
        plant(int(os.environ["RANK"]))
    return main(["doctor", "--quick", "--json", str(path), *options])


def read(path):
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def words(text):
    return " ".join(text.split())


@pytest.mark.slow
def test_two_hosts_pass_every_mode(tmp_path):
    path = tmp_path / "new folder" / "report.json"
    statuses = run_on_two_hosts(doctor, path, per_host=2, join=False, timeout=240)
    report = read(path)
    assert statuses == [0] * 4 and report["passed"] and not report["findings"]
    assert [(node["ranks"], node["carried_by"]) for node in report["nodes"]] == [
        ([0, 1], ["link0"]),
        ([2, 3], ["link0"]),
    ]
    for links in (report["inside_node"], report["between_nodes"]):
        assert links["bits_per_second"] > 0 and links["round_trip_seconds"] > 0
    trials = {(trial["wrapper"], trial["mode"]): trial for trial in report["modes"]}
    assert len(trials) == 7 + 5 + 5 and all(trial["step_seconds"] > 0 for trial in trials.values())
    for wrapper in ("FSDP2", "DDP", "HSDP"):
        errors = [
            trials[wrapper, mode]["gradient_error"] for mode in ("bits=16", "default", "bits=2", "bits=1")
        ]
        assert errors == sorted(set(errors))
    assert trials["FSDP2", "weight_bits=4"]["output_error"] > trials["FSDP2", "default"]["output_error"]
    assert report["quick"] and "the rates are rough" in statuses.output[0]
    assert "s3cret" not in path.read_text()
    entries = [line for line in statuses.output[0].splitlines() if not line.startswith(" ")]
    assert entries[-1].startswith("Setting   under FSDP2, ")
    assert "One machine cannot" not in statuses.output[0] and "Passed" not in statuses.output[1]


def spoil_the_modes(rank):
    """Each in another way. The self-check can see only that of bits=2."""
    install, start = LoCoPlugin.install, Reducer._start_chunks

    def negating(reducer, job, *buffers):
        sign = -1 if reducer.compressor.wire.bits == 2 else 1
        return start(reducer, dataclasses.replace(job, factor=sign * job.factor), *buffers)

    def double_the_gradient(_module, _inputs, outputs):
        outputs.register_hook(lambda gradient: gradient * 2)

    def spoilt(plugin, model, optimizer):
        config = plugin.config
        if config.bits == 16:
            plugin.stats = lambda: {"loco/bytes_sent": 0}
            return plugin
        install(plugin, model, optimizer)
        if config.weight_bits == 4 and rank == 1:
            model.register_forward_hook(lambda _module, _inputs, outputs: outputs * float("nan"))
        elif config.weight_bits == 8:
            raise LoCoError("refused")
        elif config.bits == 2:
            Reducer._start_chunks = negating
        elif config.bits == 4 and rank == 1:
            model.register_forward_hook(double_the_gradient)
        return plugin

    LoCoPlugin.install = spoilt


def test_each_planted_fault_fails_its_own_mode_and_every_rank(tmp_path):
    statuses = run_ranks(doctor, tmp_path / "r.json", plant=spoil_the_modes, join=False)
    report = read(tmp_path / "r.json")
    assert statuses == [1, 1] and not report["passed"] and not report["advice"]
    failures = {trial["mode"]: trial["failure"] for trial in report["modes"] if trial["wrapper"] == "FSDP2"}
    assert failures["bits=16"] == "LoCo was installed but sent nothing."
    assert "off those without LoCo" in failures["default"]
    assert failures["weight_bits=8"] == "refused"
    assert failures["weight_bits=4"] == "On rank 1 the outputs are not finite."
    assert "self-check failed" in failures["bits=2"] and failures["bits=1"] is None
    assert "Do not train with LoCo here" in statuses.output[0]


def break_a_kernel(rank):
    backend = select_backend("numba", device())
    decode = backend.decode

    def halving(messages, segments, wire, out, *, factor=1.0, **options):
        decode(messages, segments, wire, out, factor=factor / 2, **options)

    if rank == 1:
        backend.decode = halving
        check_kernels.cache_clear()


@pytest.mark.slow
def test_a_wrong_kernel_on_one_rank_fails_and_the_reference_is_tried(tmp_path):
    statuses = run_ranks(doctor, tmp_path / "r.json", plant=break_a_kernel, join=False)
    (failure,) = read(tmp_path / "r.json")["failures"]
    assert statuses == [1, 1] and failure.startswith("The numba kernels: On rank 1")
    assert "LOCO_BACKEND=reference is safe" in statuses.output[0]


def stall(rank):
    from loco_hf.runs.doctor.links import Probe

    leave = os._exit
    os._exit = lambda status: (print("status", status, flush=True), leave(status))
    if rank == 1:
        Probe.between_nodes = lambda _: time.sleep(600)


def test_a_stalled_rank_ends_all_with_the_stage_and_what_was_found(tmp_path):
    options = {"per_node": 1, "join": False, "may_die": (0, 1), "timeout": 60}
    results = run_ranks(doctor, tmp_path / "r.json", "--timeout", "2s", plant=stall, **options)
    report = read(tmp_path / "r.json")
    assert not report["passed"] and report["unfinished"] and report["nodes"][0]["versions"]["torch"]
    assert f"was still {report['unfinished']} after 2 s" in words(results.output[0])
    assert all("FAILED" in output and "status 1" in output for output in results.output)


def misname_the_interface(_rank):
    os.environ["GLOO_SOCKET_IFNAME"] = "nonesuch0"


def test_an_interface_that_does_not_exist_is_named_on_each_rank(tmp_path):
    results = run_ranks(doctor, tmp_path / "r.json", plant=misname_the_interface, join=False, may_die=(0, 1))
    assert all("GLOO_SOCKET_IFNAME=nonesuch0 names no interface" in output for output in results.output)
    assert not read(tmp_path / "r.json")["passed"]


def test_one_process_says_what_it_could_not_try(tmp_path):
    statuses = run_ranks(doctor, tmp_path / "r.json", world=1, join=False)
    assert statuses == [0] and "no link and no mode was tried" in statuses.output[0]


@pytest.mark.slow
def test_alone_and_without_extras_it_starts_two_ranks_and_prints_json(tmp_path):
    # To every process, a None in sys.modules is a package that is not installed.
    (tmp_path / "sitecustomize.py").write_text(f"import sys; sys.modules.update(dict.fromkeys({EXTRAS}))")
    environ = os.environ | {
        "PYTHONPATH": f"{tmp_path}{os.pathsep}{os.environ['PYTHONPATH']}",
        "GLOO_SOCKET_IFNAME": "lo",
    }
    command = [sys.executable, "-m", "loco_hf.doctor", "--quick", "--json"]
    result = subprocess.run(command, env=environ, capture_output=True, text=True, timeout=240)
    assert result.returncode == 0, result.stderr
    report = json.loads(result.stdout)
    assert report["passed"] and report["between_nodes"] is None and report["nodes"][0]["ranks"] == [0, 1]
    assert [
        finding["text"].count("falls back to its reference kernels") for finding in report["findings"]
    ] == [1]
    assert "One machine cannot show how several nodes behave" in result.stderr


@pytest.mark.parametrize(
    ("environ", "options", "message"),
    [
        ({"LOCO_BITS": "5"}, [], "LOCO_BITS=5"),
        ({"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "1"}, [], "without MASTER_ADDR"),
        ({}, ["--json", "."], "Cannot write .: Is a directory"),
        ({}, ["--timeout", "1e9"], "at most"),
    ],
)
def test_bad_input_stops_it_before_any_rank_starts(environ, options, message, capsys, monkeypatch):
    for name, value in environ.items():
        monkeypatch.setenv(name, value)
    assert main(["doctor", *options]) == 1 and message in capsys.readouterr().err


def test_srun_and_mpirun_are_launchers_too():
    for names in (
        ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID"),
        ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ):
        environ = dict(zip(names, "581", strict=True), MASTER_ADDR="127.0.0.1")
        assert ranks.is_launched(environ)
        assert [environ[name] for name in ("RANK", "WORLD_SIZE", "LOCAL_RANK")] == list("581")
    assert not ranks.is_launched({"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0"})
