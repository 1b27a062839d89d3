"""Race to a held-out loss on slow links: LoCo, with and without local steps, against its peers.

    train    trains each trial once, unshaped, until it reaches the target loss
    time     times whole rounds of each setting on each link; it needs an idle machine
    check    runs our best trial and the best peer's from end to end, in turns, by the clock
    report   prints the tables and draws the plot

All but `report` need root. What --output already holds is not measured again.
"""

import argparse
import functools
import importlib.util
import math
from pathlib import Path

import torch
import torch.distributed as dist

from benchmarks.loss import task
from benchmarks.race import measure, report
from benchmarks.race.contenders import ENTRANTS, METHODS, Setting
from benchmarks.race.hosts import Link, run_on
from benchmarks.race.measure import Hosts, Trial
from benchmarks.race.results import FOLDER, Race, link_of
from benchmarks.race.trials import LINKS, REFERENCE, TRIALS
from benchmarks.speed.hosts import RunFailed
from benchmarks.speed.network import NoNamespaces

# A setting is timed again only if it is this close to its entrant's best.
CLOSE = 1.25


def train(race: Race, methods: list[str]) -> None:
    """Train each trial of `methods` that has no loss curve yet, beginning with those that set the target."""

    def job(trials: list[Trial], target: float | None, hosts: Hosts) -> None:
        for trial in trials:
            curve = measure.train(trial, target, hosts)
            if dist.get_rank() == 0:
                race.add("trials", trial=str(trial), curve=curve)

    for trials in (race.reference, race.trials):
        if due := [
            each for each in trials if str(each) not in race.curves and each.setting.method in methods
        ]:
            print(f"Training {len(due)} trials.", flush=True)
            run_on(Link(), functools.partial(job, due, None if trials is race.reference else race.target))
            race.reload()


def time(race: Race, links: list[Link], passes: int, seconds: float) -> None:
    """Time the rounds of each setting on each link, and of the close ones `passes` times."""

    def job(settings: list[Setting], link: Link, hosts: Hosts) -> None:
        for setting in settings:
            figures = measure.time_rounds(setting, link.mbit, seconds, hosts)
            if dist.get_rank() == 0:
                race.add("timings", link, setting=str(setting), **figures)

    # The machine's speed drifts, so each setting is timed in several passes that lie minutes apart.
    for number in range(passes):
        for link in links:
            trials = _contending(race, link) if number else race.trials
            reached = (trial for trial in trials if race.batches(trial) < math.inf)
            phases = {str(s): s for trial in reached for s, _ in trial.setting.phases(race.batches(trial))}
            if due := [setting for setting in phases.values() if len(race.passes(setting, link)) <= number]:
                print(f"Pass {number + 1}, {link}: timing {len(due)} settings.", flush=True)
                run_on(link, functools.partial(job, due, link))
                race.reload()


def _contending(race: Race, link: Link) -> list[Trial]:
    best = {entrant: race.best(entrant, link) for entrant in ENTRANTS}
    return [
        trial
        for trial in race.trials
        if (rival := best[trial.setting.entrant])
        and race.seconds(trial, link) <= CLOSE * race.seconds(rival, link)
    ]


def check(race: Race, link: Link, passes: int) -> None:
    """Run both finalists on `link` from end to end, `passes` times each."""

    def job(trial: Trial, hosts: Hosts) -> None:
        figures = measure.run_whole(trial, int(race.batches(trial)), hosts)
        if dist.get_rank() == 0:
            race.add("whole", link, trial=str(trial), **figures)

    done = sum(link_of(run) == link for run in race.whole_runs)
    for trial in (race.finalists(link) * passes)[done:]:
        run_on(link, functools.partial(job, trial))
    race.reload()


def main() -> None:
    """Run the stages that the command line names."""
    parser = argparse.ArgumentParser(
        "python -m benchmarks.race", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("stages", nargs="+", choices=["train", "time", "check", "report"])
    parser.add_argument("--output", type=Path, default=FOLDER, help="by default the recorded race")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS, help="train only these")
    parser.add_argument("--passes", type=int, default=3, help="timings of each close setting, and whole runs")
    parser.add_argument("--seconds", type=float, default=0.5, help="the least that a timing lasts")
    rates = [link.mbit for link in LINKS if link.mbit]
    parser.add_argument("--check-at", nargs="+", type=float, choices=rates, default=rates, help="Mbit/s")
    args = parser.parse_args()
    if args.passes < 1 or not args.seconds > 0:
        parser.error("--passes and --seconds must be above zero")
    race = Race(args.output, TRIALS, REFERENCE)

    if args.stages != ["report"]:
        if "diloco" in args.methods and not importlib.util.find_spec("torchft"):
            parser.error(
                'DiLoCo needs `pip install torchft==0.2.0 "opentelemetry-sdk==1.39.*"`; see --methods'
            )
        torch.set_num_threads(1)
        task.tokens()  # Once, for all forks.
    try:
        if "train" in args.stages:
            train(race, args.methods)
        if "time" in args.stages:
            time(race, LINKS, args.passes, args.seconds)
        if "check" in args.stages:
            for link in LINKS:
                if link.mbit in args.check_at:
                    check(race, link, args.passes)
    except (NoNamespaces, RunFailed) as error:
        raise SystemExit(str(error)) from None
    if "report" in args.stages:
        print(
            report.times_table(race, LINKS),
            report.winners_table(race, LINKS),
            report.check_table(race, LINKS),
            sep="\n\n",
        )
        report.draw(race, LINKS, args.output / "race.png")


if __name__ == "__main__":
    main()
