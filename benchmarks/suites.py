"""Run problems/suites, for the tables of docs/benchmarks.md and the README's picture."""

from pathlib import Path

import fairopt as fo
from fairopt.analysis.race.results import ACCURACY, solving_times
from fairopt.report.html import picture
from fairopt.report.race import profile_picture

SUITES = Path(__file__).parents[1] / "problems" / "suites"
RACED = ("l1-forms", "l2-forms", "norms", "low-rank")
FAMILIES = ("ours", "our form on a backend", "plain cvxpy")
SHOWN_GROUPS = (2, 8, 64, 256)


def family(entrant):
    if entrant.startswith("cvxpy"):
        return "plain cvxpy"
    return "our form on a backend" if "/" in entrant else "ours"


def race_row(name, race):
    summary, times = race.summary(), solving_times(race, ACCURACY)
    best = [summary[summary.index.map(family) == each].iloc[0] for each in FAMILIES]
    cells = [f"`{row.name}` {row.seconds:.3f} ({row.solved:.0f})" for row in best]
    problems = {run.problem for run in race}
    winners = [min(times, key=lambda entrant: times[entrant][each].median) for each in problems]
    lost = sum(family(winner) != "ours" for winner in winners)
    return f"| {name} | {' | '.join(cells)} | {lost} of {len(problems)} |"


def approximation_table(race):
    runs = race.to_frame().query("solver == 'pooled'")
    ratios = (runs.value / runs.best_bound).groupby(runs.groups).max()
    return [
        f"| groups, and the guarantee | {' | '.join(map(str, SHOWN_GROUPS))} |",
        "|---|" + "--:|" * len(SHOWN_GROUPS),
        f"| largest ratio | {' | '.join(f'{ratios[each]:.1f}' for each in SHOWN_GROUPS)} |",
    ]


def run_suites(**settings):
    """The tables by their headings, and the first suite's profile as a PNG file's bytes."""
    races = {name: fo.bench(SUITES / f"{name}.toml", **settings) for name in RACED}
    header = [f"| suite | {' | '.join(FAMILIES)} | won by another |", "|---|---|---|---|--:|"]
    approximation = fo.bench(SUITES / "approximation.toml", **settings)
    tables = {
        "What the suites find": [*header, *map(race_row, races, races.values())],
        "The ℓ-approximation": approximation_table(approximation),
    }
    return tables, picture(profile_picture(races[RACED[0]]), "png")
