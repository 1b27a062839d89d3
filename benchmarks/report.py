"""Make the speed benchmark's tables and plot from its data files.

python -m benchmarks.report FOLDER
"""

import argparse
import statistics
from pathlib import Path

from benchmarks.speed import plot, results
from benchmarks.speed.contenders import CONTENDERS, PLANNED, WRAPPERS
from benchmarks.speed.results import Results, baseline_of
from loco_hf.cli.tables import markdown_table
from loco_hf.status.sizes import format_bytes

# Beyond this, what the hypervisor takes moves a step by more than the differences that we are after.
MOST_STOLEN = 0.04


def speed_table(speed: Results) -> str:
    """Tabulate each contender's step time at each rate, with its bytes, loss and memory."""
    links = ["unshaped" if mbit is None else f"{mbit:g} Mbit/s" for mbit in speed.rates]
    rows = [["contender", *links, "sent a step", "held-out loss", "peak memory"]]
    for name, run in speed.runs.items():
        cells = [f"{speed.seconds(name, mbit):.3f} s" for mbit in speed.rates]
        if baseline_of(name) != name and baseline_of(name) in speed.runs:
            gains = (speed.speed_up(name, baseline_of(name), mbit) for mbit in speed.rates)
            cells = [f"{cell} ({gain:.2f}x)" for cell, gain in zip(cells, gains, strict=True)]
        sent = speed.link(name, None)["bytes_per_step"]
        cells += ["not counted" if sent is None else format_bytes(sent), f"{run['held_out_loss']:.3f}"]
        rows.append([_title(name), *cells, format_bytes(run["peak_bytes"])])
    return markdown_table(rows)


def limit_table(overlap: Results) -> str:
    """Tabulate each step's time, its ratio to a perfectly overlapped one, and how busy the first rank was."""
    rates = [mbit for mbit in overlap.rates if mbit]

    def cell(name: str, mbit: float) -> str:
        seconds, busy = overlap.seconds(name, mbit), overlap.link(name, mbit)["cpu_seconds"]
        return f"{seconds:.3f} s: {seconds / overlap.limit(name, mbit):.2f}x, {busy / seconds:.0%} busy"

    rows = [
        [_title(name), f"{overlap.seconds(name, None):.3f} s", *(cell(name, mbit) for mbit in rates)]
        for name in overlap.runs
    ]
    head = ["contender", "unshaped", *(f"{mbit:g} Mbit/s" for mbit in rates)]
    return markdown_table([head, *rows]) if rates else ""


def latency_table(parts: list[Results]) -> str:
    """Tabulate what latency adds to a step. `parts` has one set of results for each depth of the model."""
    depths = [f"{part.setting['workload']['layers']} layers" for part in parts]
    rows = [["contender", *(f"{depth}: {what}" for depth in depths for what in ("step", "round trips"))]]
    for name in (name for name in parts[0].runs if all(name in part.runs for part in parts)):
        rows.append([_title(name)])
        for part in parts:
            steps = " to ".join(f"{link['step_seconds']:.2f}" for link in part.runs[name]["links"])
            rows[-1] += [f"{steps} s", f"{part.round_trips(name):.1f}"]
    return markdown_table(rows)


def size_table(speed: Results, larger: Results) -> str:
    """Tabulate the time and memory for one parameter, at the two sizes of the model."""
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
    """Return `predicted / measured - 1` for each step on a shaped link that `loco plan` has a model of."""
    return {
        name: {
            mbit: speed.planned(name, mbit) / speed.seconds(name, mbit) - 1 for mbit in speed.rates if mbit
        }
        for name in speed.runs
        if CONTENDERS[name].hook != "powersgd" and baseline_of(name) in speed.runs and any(speed.rates)
        if CONTENDERS[name].sharding in PLANNED
    }


def plan_table(speed: Results) -> str:
    """Tabulate `plan_errors`, with their mean magnitude at each rate."""
    errors = plan_errors(speed)
    if not errors:
        return ""
    rates = [mbit for mbit in speed.rates if mbit]
    rows = [["contender", *(f"{mbit:g} Mbit/s" for mbit in rates)]]
    rows += [[_title(name), *(f"{each[mbit]:+.1%}" for mbit in rates)] for name, each in errors.items()]
    means = (statistics.mean(abs(each[mbit]) for each in errors.values()) for mbit in rates)
    return markdown_table([*rows, ["mean size", *(f"{mean:.1%}" for mean in means)]])


def noise_warning(parts: list[Results]) -> str:
    """Return a warning if the hypervisor took too much of the cores' time, and otherwise ""."""
    stolen = max((part.stolen_share for part in parts), default=0)
    told = (
        f"The hypervisor took up to {stolen:.0%} of the cores' time, so run this again on a quieter machine."
    )
    return told if stolen > MOST_STOLEN else ""


def write(folder: Path) -> None:
    """Print the tables, and put them and the plot into `folder`."""
    speed, larger, overlap, *depths = (results.load(folder, part) for part in results.PARTS)
    sections = {}
    if speed:
        sections["Median step, and speed-up over the baseline"] = speed_table(speed)
        sections["Error of `loco plan`"] = plan_table(speed)
    if overlap:
        sections["A step, over the longer of its compute and its time on the wire"] = limit_table(overlap)
    if with_latency := [part for part in depths if part]:
        sections["Without latency and with it"] = latency_table(with_latency)
    if larger:
        sections["Ten times the size"] = speed_table(larger)
    if speed and larger:
        sections["A parameter and step, unshaped"] = size_table(speed, larger)
    sections["Noise"] = noise_warning([part for part in (speed, larger, overlap, *depths) if part])
    if not any(sections.values()):
        raise SystemExit(f"error: {folder} holds no results.")
    text = "\n".join(f"## {title}\n\n{table}\n" for title, table in sections.items() if table)
    print(f"\n{text}")
    (folder / "tables.md").write_text(text, encoding="utf-8")
    if speed:
        plot.draw(speed, folder / "speed.png")
    print(f"The data, tables and plot are in {folder}.")


def _title(name: str) -> str:
    return f"{WRAPPERS[CONTENDERS[name].sharding]}: {CONTENDERS[name].label}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.report", description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    write(parser.parse_args().folder)
