"""Measure every speed figure in the manual, and print its tables. Needs Linux.

The parts are "tables", for docs/performance.md; "suites", for docs/benchmarks.md; and "scripts",
for the other pages. Name some parts, or some cases, to run only those.
"""

import argparse
import multiprocessing
import re
import resource
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from cases import TABLES
from suites import run_suites

import fairopt as fo

CASES = {name: case for cases in TABLES.values() for name, case in cases.items()}
PARTS = ("tables", "suites", "scripts")
HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
#: The scripts behind the timings on other pages.
SCRIPTS = [["column_proofs.py"], ["lowrank_proofs.py"]]
HEADER = ["| work | seconds | extra MB | peer | ratio |", "|---|--:|--:|---|--:|"]
#: A second run may start within this many times the seconds that are given for repeating.
SECOND_RUN_FACTOR = 2.5
#: A peer that solves the same problem must reach our value to this share, or the ratio is void.
AGREEMENT = 1e-4


class Timing(NamedTuple):
    seconds: float
    megabytes: float
    result: Any


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


class Stopwatch(NamedTuple):
    """Times work by `clock`, repeating it for `seconds`."""

    clock: Callable
    seconds: float

    def measure(self, work, rows, keep=lambda result: None):
        """The work runs in a forked process, which has a memory peak of its own."""
        ours, theirs = multiprocessing.Pipe()
        process = multiprocessing.get_context("fork").Process(
            target=lambda: theirs.send(self._best_of_several(work, rows, keep))
        )
        process.start()
        theirs.close()
        try:
            return ours.recv()
        except EOFError:
            raise RuntimeError("its process failed") from None
        finally:
            process.join()

    def _best_of_several(self, work, rows, keep):
        """The best time, the first run's extra memory, and what `keep` takes of its result."""
        start, before, began = time.perf_counter(), peak_megabytes(), self.clock()
        kept = keep(work(rows))
        best, megabytes = self.clock() - began, peak_megabytes() - before
        deadline = start + SECOND_RUN_FACTOR * self.seconds
        while time.perf_counter() < deadline:
            began = self.clock()
            work(rows)
            best = min(best, self.clock() - began)
            deadline = start + self.seconds
        return Timing(best, megabytes, kept)


def proven_value(result):
    """The value of a solution, whose time counts only if it is proven optimal."""
    if not isinstance(result, fo.Solution):
        return None
    if result.status != "optimal":
        raise RuntimeError(f"fairopt left a gap of {result.gap:.1e}")
    return result.value


def figure(number):
    """Two significant digits, or a whole number."""
    return f"{number:,.0f}" if number >= 9.95 else f"{number:#.2g}"


def count(number):
    return f"{number:.0e}".replace("e+0", "e") if number >= 10**5 else f"{number:,}"


def table_row(case, n_rows, watch):
    rows = case.make(n_rows)
    ours = watch.measure(case.ours, rows, proven_value)
    if case.problem is None:
        peer = watch.measure(case.peer, rows)
    else:
        peer = watch.measure(case.peer, rows, lambda model: model)
        worst = max(case.problem(fo.GroupedData(*rows)).evaluate(*peer.result).values())
        if abs(worst / ours.result - 1) > AGREEMENT:
            raise RuntimeError(f"the peer reached {worst:.7g}, and fairopt {ours.result:.7g}")
    title, ratio = case.title.format(n=count(n_rows)), ours.seconds / peer.seconds
    cells = title, figure(ours.seconds), f"{ours.megabytes:,.0f}", case.peer_name, figure(ratio)
    return f"| {' | '.join(cells)} |"


def measure_cases(names, shrink, watch):
    """Print a table with a row for each case. Return its lines, or None if a case failed."""
    print(*HEADER, sep="\n", flush=True)
    rows = []
    for name in names:
        try:
            rows.append(table_row(CASES[name], CASES[name].n_rows // shrink, watch))
            print(rows[-1], flush=True)
        except RuntimeError as error:
            print(f"{name} failed: {error}", flush=True)
    return [*HEADER, *rows] if len(rows) == len(names) else None


def replace_table(page, heading, lines):
    """Put the lines in the place of the first table under a heading."""
    pattern = rf"(?m)(^#+ {re.escape(heading)}\n(?:(?![|#]).*\n)*)(?:\|.*\n)+"
    table = "\n".join(lines) + "\n"
    text, found = re.subn(pattern, lambda match: match[1] + table, page.read_text("utf-8"))
    if found != 1:
        sys.exit(f"{page} has no table under {heading!r}")
    page.write_text(text, "utf-8")


def parse_arguments():
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"cases: {' '.join(CASES)}")
    parser.add_argument("names", nargs="*", default=PARTS, help="parts or cases (default: all)")
    parser.add_argument("--write", action="store_true", help="update the pages, for whole parts")
    parser.add_argument("--shrink", type=int, default=1, help="divide the cases' rows by this")
    parser.add_argument("--seconds", type=float, default=2, help="to repeat each piece of work")
    parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*CASES, *PARTS}:
        parser.error(f"no case {', '.join(unknown)}; choose from {', '.join([*PARTS, *CASES])}")
    return arguments


def main():
    """Return whether everything was measured."""
    arguments = parse_arguments()
    warnings.simplefilter("ignore")
    watch = Stopwatch(time.process_time if arguments.cpu else time.perf_counter, arguments.seconds)
    outcomes = []
    if names := [name for name in arguments.names if name in CASES]:
        outcomes.append(measure_cases(names, arguments.shrink, watch))
    if "tables" in arguments.names:
        for heading, cases in TABLES.items():
            print(f"\n## {heading}\n")
            outcomes.append(lines := measure_cases(cases, arguments.shrink, watch))
            if lines and arguments.write:
                replace_table(DOCS / "performance.md", heading, lines)
    if "suites" in arguments.names:
        tables, profile = run_suites()
        for heading, lines in tables.items():
            print(f"\n## {heading}\n", *lines, sep="\n", flush=True)
            if arguments.write:
                replace_table(DOCS / "benchmarks.md", heading, lines)
        if arguments.write:
            (DOCS / "race.png").write_bytes(profile)
    if "scripts" in arguments.names:
        for script, *flags in SCRIPTS:
            print(f"\n## {script}\n", flush=True)
            outcomes.append(subprocess.call([sys.executable, HERE / script, *flags]) == 0)
    return all(outcomes)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
