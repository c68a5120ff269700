"""The commands that fit a model to a table: regress, pca and select, and the demo."""

from __future__ import annotations

from typing import Any

import click
from click import option

from fairopt.cli import options
from fairopt.cli.options import examples

linear_model = options.together(
    option("--intercept/--no-intercept", default=True, help="Fit an intercept (default), or not."),
    option("--ridge", type=float, default=0.0, help="The weight of the squared coefficients."),
    option("--lasso", type=float, default=0.0, help="The weight of the absolute coefficients."),
    option("--cap", type=float, help="Minimise the overall loss, with no group above this."),
)
center = option(
    "--center",
    type=click.Choice(["pooled", "group", "none"]),
    default="pooled",
    callback=lambda context, parameter, choice: choice != "none" and choice,
    help="Which mean to subtract (default: pooled).",
)


@click.command(epilog=examples("fairopt demo --report demo.html"))
@options.solving
def demo(**settings: Any) -> int:
    """Compare ordinary and fair regression on real data."""
    from fairopt.cli.answer import Request, answer
    from fairopt.datasets import load_diabetes
    from fairopt.regression.problem import FairRegression

    request = Request(**settings)
    request.check_outputs()
    if not request.as_json:
        request.show("Diabetes progression in 442 patients, by sex and age. Losses are MSEs.\n")
    return answer(FairRegression(load_diabetes()), request)


@click.command(
    epilog=examples(
        "fairopt regress problems/rents.csv --target rent --group district --save model.json",
        "fairopt regress problems/rents.csv --target rent --group area:80 --loss absolute",
    )
)
@option("--target", required=True, metavar="COL", help="The column to predict.")
@options.table
@options.loss
@linear_model
@options.scheduler
@options.solving
def regress(**settings: Any) -> int:
    """Fit the linear model whose worst group does best."""
    return _fit("regression", **settings)


@click.command(
    epilog=examples("fairopt pca problems/rents.csv --rank 2 --group district --standardize")
)
@option("--rank", "k", type=int, required=True, metavar="K", help="The number of components.")
@options.table
@center
@options.scheduler
@options.solving
def pca(**settings: Any) -> int:
    """Find the components that rebuild the worst group best."""
    return _fit("lowrank", **settings)


@click.command(
    epilog=examples("fairopt select problems/rents.csv --count 2 --group district --standardize")
)
@option("--count", "k", type=int, required=True, metavar="K", help="The number of columns.")
@options.table
@center
@options.columns("--include", "Choose these.")
@options.columns("--exclude", "Rebuild these, but never choose them.")
@options.scheduler
@options.solving
def select(**settings: Any) -> int:
    """Choose the columns that rebuild the worst group best."""
    return _fit("columns", **settings)


def _fit(kind: str, file: str, scheduler: str | None, **settings: Any) -> int:
    """Read the table, solve and print. What is neither a request nor a role defines the problem."""
    from fairopt.cli import reading
    from fairopt.cli.answer import Request, answer
    from fairopt.core.losses import parse_loss
    from fairopt.encoding.roles import Roles
    from fairopt.files.problems import PROBLEMS

    request = Request(**reading.take_fields(Request, settings))
    roles = reading.take_fields(Roles, settings)
    request.check_outputs(file)
    reading.check_objective(settings["objective"])
    needs_rows = not parse_loss(settings.get("loss", "squared")).is_quadratic
    with reading.cluster(scheduler):
        keep_rows = needs_rows or request.cv is not None
        data = reading.read_table(file, roles, keep_rows, on_dask=scheduler is not None)
        for key in settings.keys() & {"include", "exclude"}:
            settings[key] = reading.feature_names(settings[key], data)
        return answer(PROBLEMS[kind](data, **settings), request)


COMMANDS = [demo, regress, pca, select]
