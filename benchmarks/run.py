"""Print the manual's performance table: python benchmarks/run.py --help. Needs Linux and [dev]."""

import argparse
import math
import multiprocessing
import resource
import time
import warnings

from cases import all_cases

import fairopt as fo

HEADERS = [
    "case",
    "method",
    "seconds",
    "× fairopt",
    "fairopt ÷ this",
    "extra MB",
    "worst group's loss",
    "gap",
]


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def contest(entrant, rows, pipe):
    """The best of the runs that start within four seconds; a second may start within ten."""
    start, before, times = time.perf_counter(), peak_megabytes(), []
    try:
        while time.perf_counter() - start < (10 if len(times) < 2 else 4):
            began = time.perf_counter()
            result = entrant(rows)
            times.append(time.perf_counter() - began)
            if len(times) == 1:
                memory = peak_megabytes() - before
        pipe.send((min(times), memory, result))
    except Exception as error:
        pipe.send(f"failed: {type(error).__name__}")


def measure(entrant, rows, patience):
    """In a forked process, so that it has a memory peak of its own and can be stopped."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(
        target=contest, args=(entrant, rows, theirs)
    )
    process.start()
    outcome = ours.recv() if ours.poll(patience) else f"over {patience:g}"
    process.kill()
    process.join()
    return outcome


def figure(number):
    if math.isnan(number):  # a ratio to a run of fairopt that failed
        return ""
    return (
        f"{number:,.0f}" if number >= 100 else f"{number:.2g}" if number < 10 else f"{number:.0f}"
    )


def table_rows(case, patience):
    rows, base, judge = case.rows(), math.nan, None
    for place, (name, entrant) in enumerate(case.entrants.items()):
        title, outcome = "" if place else case.title, measure(entrant, rows, patience)
        if isinstance(outcome, str):
            yield [title, name, outcome, "", "", "", "", ""]
            continue
        seconds, memory, result = outcome
        base, worst, gap = base if place else seconds, "", ""
        if isinstance(result, fo.Solution):
            worst, gap = f"{result.worst:.7g}", f"{result.gap:.0e}"
        elif result is not None and result[0] is None:
            worst = "no answer"
        elif result is not None:
            judge = judge or case.pose(fo.GroupedData(*rows))
            worst = f"{max(judge.evaluate(*result).values()):.7g}"
        times = map(figure, (seconds, seconds / base, base / seconds))
        yield [title, name, *times, f"{memory:,.0f}", worst, gap]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the cases to run (default: all)")
    parser.add_argument("--credit", help="a copy of the credit data (default: fetch from OpenML)")
    parser.add_argument(
        "--patience", type=float, default=60, help="seconds before a method is stopped"
    )
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = all_cases(arguments.credit)
    if unknown := set(arguments.names) - set(cases):
        parser.error(f"no case {', '.join(unknown)}; choose from {', '.join(cases)}")
    print(f"| {' | '.join(HEADERS)} |\n|---|---|{'--:|' * 6}")
    for name in arguments.names or cases:
        for row in table_rows(cases[name], arguments.patience):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
