"""Compare the rate that `loco doctor` measures between two hosts with the rate that their link is shaped to.

python -m benchmarks.doctor            # its probe alone; needs root
python -m benchmarks.doctor --whole    # the whole command, and how long it takes
"""

import argparse
import itertools
import json
import multiprocessing
import os
import sys
import tempfile
from datetime import timedelta
from pathlib import Path

import torch

from benchmarks.speed.network import Host, two_hosts
from loco_hf import cli
from loco_hf.cli.tables import markdown_table
from loco_hf.runs.doctor import ranks
from loco_hf.runs.doctor.effort import FULL
from loco_hf.runs.doctor.links import Probe
from loco_hf.runs.doctor.results import Report
from loco_hf.runs.doctor.timing import now

TOLERANCE = 0.15
CPU = torch.device("cpu")


def measure(mbit: float, per_host: int, whole: bool) -> dict:
    """Run the doctor's probe, or with `whole` its command, on two shaped hosts, and return its report."""
    with two_hosts(mbit) as hosts, tempfile.TemporaryDirectory() as folder:
        path, context = Path(folder, "report.json"), multiprocessing.get_context("fork")
        processes = [
            context.Process(target=_work, args=(rank, per_host, hosts, whole, path), daemon=True)
            for rank in range(2 * per_host)
        ]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
        if any(process.exitcode for process in processes):
            sys.exit(f"The doctor failed at {mbit:g} Mbit/s with {per_host} ranks a host.")
        return json.loads(path.read_text())


def _work(rank: int, per_host: int, hosts: tuple[Host, Host], whole: bool, path: Path) -> None:
    node, local = divmod(rank, per_host)
    hosts[node].enter()
    os.environ.update(
        RANK=str(rank), WORLD_SIZE=str(2 * per_host), GROUP_RANK=str(node), LOCAL_RANK=str(local)
    )
    os.environ.update(LOCAL_WORLD_SIZE=str(per_host), MASTER_ADDR=hosts[0].address, MASTER_PORT="29500")
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    torch.set_num_threads(1)
    if whole:
        os.dup2(2, 1)
        sys.exit(cli.main(["doctor", "--json", str(path)]))
    ranks.join("gloo", timedelta(minutes=2))
    start = now(CPU)
    links = Probe([range(per_host), range(per_host, 2 * per_host)], CPU, FULL).between_nodes()
    if rank == 0:
        path.write_text(Report(between_nodes=links, seconds=now(CPU) - start).as_json())
    torch.distributed.barrier()


def main() -> int:
    """Print the measured rate for each link, and return 1 if any is off by more than `TOLERANCE`."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--mbit", type=float, nargs="+", default=[10, 100, 300, 1000])
    parser.add_argument("--ranks-per-host", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--whole", action="store_true")
    args = parser.parse_args()
    rows, worst = (
        [["shaped to, Mbit/s", "ranks a host", "measured", "error", "round trip, ms", "seconds"]],
        0.0,
    )
    for mbit, per_host in itertools.product(args.mbit, args.ranks_per_host):
        report = measure(mbit, per_host, args.whole)
        measured, trip = (
            report["between_nodes"]["bits_per_second"] / 1e6,
            report["between_nodes"]["round_trip_seconds"],
        )
        error = measured / mbit - 1
        worst = max(worst, abs(error))
        figures = f"{measured:.1f}", f"{error:+.1%}", f"{trip * 1e3:.2f}", f"{report['seconds']:.0f}"
        rows.append([f"{mbit:g}", str(per_host), *figures])
    print(markdown_table(rows))
    return int(worst > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
