"""The benchmark's tables and plot, from its data files.

python -m benchmarks.report FOLDER
"""

import argparse
import contextlib
import statistics
from pathlib import Path

from benchmarks.speed import plot, results
from benchmarks.speed.contenders import CONTENDERS, PLANNED, WRAPPERS
from benchmarks.speed.results import Results, stock_of
from loco_hf.cli.tables import markdown_table
from loco_hf.status.sizes import format_bytes

TARGET_MBIT = 100
# A contender, its peer, and the least speed-up over that peer.
SPEED_UP_TARGETS = [
    ("fsdp2-loco", "fsdp2", 1.6),
    ("fsdp2-loco", "fsdp2-all-to-all", 1.25),
    ("full-loco-w4", "full", 2.7),
    ("ddp-loco", "ddp-bf16", 1.7),
]
MOST_OVER_LIMIT, MOST_OVER_STOCK_UNSHAPED = 0.10, 0.05


def speed_table(speed: Results) -> str:
    links = ["unshaped" if mbit is None else f"{mbit:g} Mbit/s" for mbit in speed.rates]
    rows = [["contender", *links, "sent a step", "held-out loss", "peak memory"]]
    for name, run in speed.runs.items():
        cells = [f"{speed.seconds(name, mbit):.3f} s" for mbit in speed.rates]
        if stock_of(name) != name and stock_of(name) in speed.runs:
            gains = (speed.speed_up(name, stock_of(name), mbit) for mbit in speed.rates)
            cells = [f"{cell} ({gain:.2f}x)" for cell, gain in zip(cells, gains, strict=True)]
        sent = speed.link(name, None)["bytes_per_step"]
        cells += ["not counted" if sent is None else format_bytes(sent), f"{run['held_out_loss']:.3f}"]
        rows.append([_title(name), *cells, format_bytes(run["peak_bytes"])])
    return markdown_table(rows)


def targets_table(speed: Results) -> str:
    """Leaves out a target whose runs are missing."""
    rows = []

    def add_excess(name: str, against: str, excess: float, most: float) -> None:
        rows.append([_title(name), against, f"at most {most:+.0%}", f"{excess:+.1%}", _met(excess <= most)])

    for name, peer, least in SPEED_UP_TARGETS:
        with contextlib.suppress(KeyError):
            gain = speed.speed_up(name, peer, TARGET_MBIT)
            against = f"speed-up over {CONTENDERS[peer].label}"
            rows.append([_title(name), against, f"{least:g}x", f"{gain:.2f}x", _met(gain >= least)])
    for name in dict.fromkeys(name for name, _, _ in SPEED_UP_TARGETS):
        with contextlib.suppress(KeyError):
            excess = speed.seconds(name, TARGET_MBIT) / speed.limit(name, TARGET_MBIT) - 1
            add_excess(name, "time against the limit", excess, MOST_OVER_LIMIT)
    with contextlib.suppress(KeyError):
        excess = speed.seconds("fsdp2-loco", None) / speed.seconds("fsdp2", None) - 1
        add_excess("fsdp2-loco", "time against stock, unshaped", excess, MOST_OVER_STOCK_UNSHAPED)
    return markdown_table([["contender", "measure", "target", "measured", "met"], *rows]) if rows else ""


def size_table(speed: Results, larger: Results) -> str:
    names = [name for name in larger.runs if name in speed.runs]
    if not names:
        return ""
    sizes = [f"{part.runs[names[0]]['parameters'] / 1e6:.3g}M" for part in (speed, larger)]
    rows = [["contender", *(f"{unit}, {size}" for unit in ("ns", "bytes of memory") for size in sizes)]]
    for name in names:
        runs = [(part.seconds(name, None), part.runs[name]) for part in (speed, larger)]
        times = [f"{seconds * 1e9 / run['parameters']:.1f}" for seconds, run in runs]
        memories = [f"{run['peak_bytes'] / run['parameters']:.1f}" for _, run in runs]
        rows.append([_title(name), *times, *memories])
    return markdown_table(rows)


def plan_errors(speed: Results) -> dict[str, dict[float, float]]:
    """`predicted / measured - 1` for each step on a shaped link that `loco plan` has a model of."""
    return {
        name: {
            mbit: speed.planned(name, mbit) / speed.seconds(name, mbit) - 1 for mbit in speed.rates if mbit
        }
        for name in speed.runs
        if CONTENDERS[name].hook != "powersgd" and stock_of(name) in speed.runs and any(speed.rates)
        if CONTENDERS[name].sharding in PLANNED
    }


def plan_table(speed: Results) -> str:
    errors = plan_errors(speed)
    if not errors:
        return ""
    rates = [mbit for mbit in speed.rates if mbit]
    rows = [["contender", *(f"{mbit:g} Mbit/s" for mbit in rates)]]
    rows += [[_title(name), *(f"{each[mbit]:+.1%}" for mbit in rates)] for name, each in errors.items()]
    means = (statistics.mean(abs(each[mbit]) for each in errors.values()) for mbit in rates)
    return markdown_table([*rows, ["mean size", *(f"{mean:.1%}" for mean in means)]])


def write(folder: Path) -> None:
    """Print the tables, and put them and the plot into `folder`."""
    speed, larger = (results.load(folder, part) for part in results.PARTS)
    sections = {}
    if speed:
        sections["Median step, and speed-up over stock"] = speed_table(speed)
        if TARGET_MBIT in speed.rates:
            sections[f"Targets, set for the default model at {TARGET_MBIT} Mbit/s"] = targets_table(speed)
        sections["Error of `loco plan`"] = plan_table(speed)
    if larger:
        sections["Ten times the size"] = speed_table(larger)
    if speed and larger:
        sections["A parameter and step, unshaped"] = size_table(speed, larger)
    if not sections:
        raise SystemExit(f"error: {folder} holds no results.")
    text = "\n".join(f"## {title}\n\n{table}\n" for title, table in sections.items() if table)
    print(f"\n{text}")
    (folder / "tables.md").write_text(text, encoding="utf-8")
    if speed:
        plot.draw(speed, folder / "speed.png")
    print(f"The data, tables and plot are in {folder}.")


def _title(name: str) -> str:
    return f"{WRAPPERS[CONTENDERS[name].sharding]}: {CONTENDERS[name].label}"


def _met(met: bool) -> str:
    return "yes" if met else "no"


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.report", description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    write(parser.parse_args().folder)
