"""The commands that read problem files: solve and bench."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click
from click import option

from fairopt.cli import options, output
from fairopt.cli.options import examples
from fairopt.errors import InputError

PLOT_FORMATS = ("png", "svg", "pdf")


@click.command(epilog=examples("fairopt solve problems/diabetes-cap.toml --solver socp"))
@click.argument("path", metavar="PROBLEM.toml")
@options.blend
@options.solving
def solve(path: str, **settings: Any) -> int:
    """Solve a problem file. Options override its blend and its solver settings."""
    from fairopt.cli.answer import Request, answer
    from fairopt.cli.progress import working
    from fairopt.files.problems import AdditiveRegression, load_problem

    request = Request(**settings)
    request.check_outputs(path)
    with working("reading"):
        problem = load_problem(path)
        if (source := problem.data.source) is not None and source.file is not None:
            request.check_outputs(source.file)
        if request.blend is not None:
            if problem.kind == "columns":
                raise InputError("A choice of columns has no blend, so leave out --blend.")
            if isinstance(problem, AdditiveRegression):
                raise InputError("An additive model tunes its own weights, so leave out --blend.")
            problem = problem.replace(blend=request.fixed_blend.get("blend", 1.0))
    return answer(problem, request)


@click.command(
    epilog=examples(
        "fairopt bench problems/midpoint.toml --plot profile.png",
        "fairopt bench problems/rents.toml --solver auto --solver cvxpy --out runs.csv",
    )
)
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@option(
    "--solver",
    "solvers",
    multiple=True,
    metavar="NAME",
    help="An entrant, such as auto, conic/scs, cutting-plane,tol=1e-3, cvxpy for the plain model, "
    "or FILE.py:NAME for your own. Repeat it. By default, every solver and backend that applies.",
)
@option("--repeats", type=int, help="Runs of each entrant, each with the next seed (default: 1).")
@option("--time-limit", type=float, metavar="SECONDS", help="For each run (default: 10).")
@options.tol
@option(
    "--out", metavar="RUNS.csv", help="Write each run as it ends, and skip those already there."
)
@option("--csv", "as_csv", is_flag=True, help="Print CSV in place of a table.")
@options.as_json
@option("--plot", metavar="OUT.png", help="Draw the performance profile (.png, .svg or .pdf).")
@option("--report", metavar="OUT.html", help="Write the standings and the plots as one page.")
def bench(
    paths: Sequence[str],
    solvers: Sequence[str],
    out: str | None,
    as_csv: bool,
    as_json: bool,
    plot: str | None,
    report: str | None,
    **limits: Any,
) -> None:
    """Race solvers on problem files, or folders of them. Options override a file's [bench]."""
    from fairopt.analysis.race import Schedule
    from fairopt.cli.progress import working
    from fairopt.data.atomic import replacing
    from fairopt.files.benchmarking import heats
    from fairopt.report import html
    from fairopt.report.race import profile_picture

    output.check_model_and_report(paths, report)
    output.check_outputs(paths, out, plot, report)
    plot_format = Path(plot or ".png").name.rpartition(".")[2].lower()
    if plot_format not in PLOT_FORMATS:
        raise InputError("--plot takes a .png, .svg or .pdf file.")
    if as_csv and as_json:
        raise InputError("--csv excludes --json.")
    with working("checking the problems") as bar:
        schedule = Schedule(heats(paths, solvers=solvers or None, **limits), out)
        race = schedule.run(partial(bar.racing, itertools.count(1), schedule.n_missing))
    grid = race.grid()
    if as_json:
        runs = [dict(zip(grid.headers, row, strict=True)) for row in grid.rows]
        output.show_json(runs, [plot, report])
    else:
        output.show(grid.csv().rstrip("\n") if as_csv else str(race), [plot, report])
    if plot:
        with replacing(plot) as file:
            file.write(html.picture(profile_picture(race), plot_format))
    if report:
        html.write_report(race, report)


COMMANDS = [solve, bench]
