"""Fit generated models, and fail if one crashes or a reliable result is wrong."""

import argparse
import itertools
import sys

from tests.generated import calibration, processes, report
from tests.generated.cases import family_of
from tests.generated.families import FAMILIES


def parse(arguments):
    parser = argparse.ArgumentParser(prog="python -m tests.generated", description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first model's number")
    parser.add_argument("--count", type=int, default=300, help="how many models to run")
    parser.add_argument("--seconds", type=float, default=15, help="max_seconds of each fit")
    parser.add_argument("--jobs", type=int, default=1, help="how many models run at once")
    parser.add_argument("--cores", type=int, help="of each fit: all for one job, or else 1")
    parser.add_argument("--family", choices=FAMILIES, help="skip the numbers of other families")
    options = parser.parse_args(arguments)
    if options.first < 0 or min(options.count, options.seconds, options.jobs) <= 0:
        parser.error("--first must be 0 or more, and --count, --seconds and --jobs positive")
    if options.cores is None and options.jobs > 1:
        options.cores = 1
    return options


def main(arguments=None):
    options = parse(arguments)
    wanted = (n for n in itertools.count(options.first) if options.family in (None, family_of(n)))
    numbers = itertools.islice(wanted, options.count)
    budget = {"seconds": options.seconds, "cores": options.cores}
    limit = 4 * options.seconds + 30  # twice the budget of two fits, and time to compile
    if processes.CAN_FORK:
        processes.warm_up()
    trials = []
    for trial in processes.run_isolated(numbers, limit, options.jobs, **budget):
        print(report.line(trial), flush=True)
        trials.append(trial)

    print(f"\n{report.summary(trials)}\n")
    print(f"Calibration, at a false alarm rate of {calibration.FALSE_ALARM_RATE} in all:")
    miscalibrated = False
    for quantity in calibration.QUANTITIES:
        ranks = {trial.number: trial.ranks[quantity] for trial in trials if quantity in trial.ranks}
        if ranks:
            print(report.uniformity(quantity, ranks))
            miscalibrated |= calibration.rejected(list(ranks.values()))
    failures = [trial for trial in trials if trial.failed]
    for trial in failures:
        print(f"\n{report.reproduction(trial, **budget)}", end="")
    return 1 if failures or miscalibrated else 0


if __name__ == "__main__":
    sys.exit(main())
