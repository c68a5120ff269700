"""The commands that read problem files: solve and bench."""

from __future__ import annotations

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
PLOT_INCHES = 5.0


@click.command(epilog=examples("fairopt solve problems/diabetes-cap.toml --solver socp"))
@click.argument("path", metavar="PROBLEM.toml")
@options.blend
@options.solving
def solve(path: str, **settings: Any) -> int:
    """Solve a problem file. Options override its blend and its solver settings."""
    from fairopt.cli.answer import Request, answer
    from fairopt.cli.progress import working
    from fairopt.files.problems import load_problem

    request = Request(**settings)
    request.check_outputs(path)
    with working("reading"):
        problem = load_problem(path)
        if (source := problem.data.source) is not None and source.file is not None:
            request.check_outputs(source.file)
        if request.blend is not None:
            if problem.kind == "columns":
                raise InputError("A choice of columns has no blend, so leave out --blend.")
            problem = problem.replace(blend=request.fixed_blend.get("blend", 1.0))
    return answer(problem, request)


@click.command(epilog=examples("fairopt bench problems/midpoint.toml --plot profile.png"))
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@option(
    "--time-limit", type=float, default=10.0, metavar="SECONDS", help="For each run (default: 10)."
)
@option("--tol", type=float, default=1e-6, help="The relative gap to prove (default: 1e-6).")
@option("--csv", "as_csv", is_flag=True, help="Print CSV in place of a table.")
@options.as_json
@option("--plot", metavar="OUT.png", help="Draw the performance profile (.png, .svg or .pdf).")
def bench(
    paths: Sequence[str],
    time_limit: float,
    tol: float,
    as_csv: bool,
    as_json: bool,
    plot: str | None,
) -> None:
    """Race every solver on problem files, or folders of them."""
    from fairopt.cli.progress import working
    from fairopt.data.atomic import replacing
    from fairopt.files import benchmarking
    from fairopt.grid import Picture
    from fairopt.report import html, plots

    output.check_outputs(paths, plot)
    plot_format = Path(plot or ".png").name.rpartition(".")[2].lower()
    if plot_format not in PLOT_FORMATS:
        raise InputError("--plot takes a .png, .svg or .pdf file.")
    if as_csv and as_json:
        raise InputError("--csv excludes --json.")
    with working("racing") as bar:
        race = benchmarking.bench(paths, time_limit, tol=tol, progress=bar.racing)
    if as_json:
        output.show_json([run._asdict() for run in race], [plot])
    else:
        output.show(race.grid().csv().rstrip("\n") if as_csv else str(race), [plot])
    if plot:
        profile = Picture(partial(plots.plot_profile, race), "The performance profile", PLOT_INCHES)
        with replacing(plot) as file:
            file.write(html.picture(profile, plot_format))


COMMANDS = [solve, bench]
