"""The commands that fit a model to a table: fit, regress, classify, pca and select, and demo."""

from __future__ import annotations

from typing import Any

import click
from click import option

from fairopt.cli import options
from fairopt.cli.options import examples


def _parse_ridges(context: Any, parameter: Any, texts: tuple[str, ...]) -> dict[str, float]:
    """The weights by column. That for all other columns has an empty name."""
    parts = (text.rpartition("=") for text in texts)
    return {name: click.FLOAT(weight, parameter, context) for name, _, weight in parts}


linear_model = options.together(
    options.intercept,
    option(
        "--ridge",
        multiple=True,
        metavar="[COL=]W",
        callback=_parse_ridges,
        help="The weight of the squared coefficients. Repeat it with COL= for a column's own.",
    ),
    option("--lasso", type=float, default=0.0, help="The weight of the absolute coefficients."),
    option("--cap", type=float, help="Minimise the overall loss, with no group above this."),
    options.blend,
)
additive_model = options.together(
    option(
        "--loss",
        metavar="NAME",
        help="squared, logistic, poisson, gamma, tweedie:P or huber:DELTA "
        "(default: logistic for two classes, else squared).",
    ),
    options.positive,
    options.threshold,
    option(
        "--curves/--no-curves", default=True, help="A curve for each number (default), or a line."
    ),
    option(
        "--interactions",
        type=click.IntRange(min=0),
        metavar="N",
        help="The N most important columns interact in pairs (default: 10).",
    ),
)
target = option("--target", required=True, metavar="COL", help="The column to predict.")
center = option(
    "--center",
    type=click.Choice(["pooled", "group", "none"]),
    default="pooled",
    callback=lambda context, parameter, choice: choice != "none" and choice,
    help="Which mean to subtract (default: pooled).",
)


@click.command(epilog=examples("fairopt demo --report demo.html"))
@options.blend
@options.solving
def demo(**settings: Any) -> int:
    """Fit a model to real data, and set it beside the ordinary linear one.

    With --blend or a solver's option, the model is linear, as that of `regress` is.
    """
    from fairopt.cli.answer import Request, answer
    from fairopt.datasets import load_diabetes
    from fairopt.files.problems import AdditiveRegression
    from fairopt.regression.problem import FairRegression

    request = Request(**settings)
    request.check_outputs()
    if not request.as_json:
        request.show("Diabetes progression in 442 patients, by sex and age.\n")
    if request.is_for_a_solver:
        return answer(FairRegression(load_diabetes(), **request.fixed_blend), request)
    return answer(AdditiveRegression(load_diabetes()), request)


@click.command(
    short_help="Fit the model to use: curves, learnt penalties and tuned weights.",
    epilog=examples(
        "fairopt fit problems/rents.csv --target rent --group district --report report.html",
        "fairopt fit problems/loans.csv --target repaid --group region --drop score",
    ),
)
@target
@options.table
@additive_model
@options.scheduler
@options.seed
@options.cv
@options.as_json
@options.save
@options.report
def fit(file: str, scheduler: str | None, **settings: Any) -> int:
    """Fit the model that is expected to serve the worst group best on new rows.

    It has a curve for each number, an effect for each level of a category, and a few pairs. The
    report sets it beside the ordinary linear model, on rows that neither has seen.
    """
    from fairopt.cli import reading
    from fairopt.cli.answer import Request, answer
    from fairopt.encoding.roles import Roles
    from fairopt.files.problems import AdditiveRegression
    from fairopt.model.losses import parse_loss
    from fairopt.model.objectives import check_objective

    request = Request(**reading.take_fields(Request, settings))
    roles = reading.take_fields(Roles, settings)
    request.check_outputs(file)
    check_objective(settings["objective"])  # before a long file is read
    arguments = {name: value for name, value in settings.items() if value is not None}
    if "loss" in arguments:
        roles["classify"] = parse_loss(arguments["loss"]).is_binary
    else:
        roles["classify"] = "threshold" in arguments or None  # None: the column decides
    with reading.cluster(scheduler):
        data = reading.read_table(file, roles, keep_rows=True, on_dask=scheduler is not None)
        return answer(AdditiveRegression(data, **arguments), request)


@click.command(
    epilog=examples(
        "fairopt regress problems/rents.csv --target rent --group district --save model.json",
        "fairopt regress problems/rents.csv --target rent --group area:80 --blend auto",
    )
)
@target
@options.table
@option(
    "--loss", default="squared", metavar="NAME", help=f"squared (default), {options.LOSS_NAMES}."
)
@linear_model
@options.scheduler
@options.solving
def regress(**settings: Any) -> int:
    """Fit the linear model whose worst group does best."""
    return _fit("regression", **settings)


@click.command(
    epilog=examples(
        "fairopt classify problems/loans.csv --target repaid --group region --drop score"
    )
)
@option("--target", required=True, metavar="COL", help="The column with the two classes.")
@options.table
@options.positive
@options.by_class
@options.threshold
@linear_model
@options.scheduler
@options.solving
def classify(threshold: float | None, **settings: Any) -> int:
    """Fit the logistic model whose worst group has the least log loss."""
    if threshold is not None:
        settings["threshold"] = threshold
    return _fit("regression", loss="logistic", **settings)


@click.command(
    epilog=examples("fairopt pca problems/rents.csv --rank 2 --group district --standardize")
)
@option("--rank", "k", type=int, required=True, metavar="K", help="The number of components.")
@options.table
@center
@options.blend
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
    from fairopt.cli.progress import working
    from fairopt.encoding.roles import Roles
    from fairopt.files.problems import PROBLEMS
    from fairopt.model.losses import parse_loss
    from fairopt.model.objectives import OBJECTIVES, RECONSTRUCTION_OBJECTIVES, check_objective

    request = Request(**reading.take_fields(Request, settings))
    roles = reading.take_fields(Roles, settings)
    request.check_outputs(file)
    objectives = OBJECTIVES if kind == "regression" else RECONSTRUCTION_OBJECTIVES
    check_objective(settings["objective"], objectives)  # before a long file is read
    loss = parse_loss(settings.get("loss", "squared"))
    roles["classify"] = loss.is_binary
    keep_rows = not loss.is_quadratic or bool(request.cv)  # these pass over the rows again
    with reading.cluster(scheduler):
        data = reading.read_table(file, roles, keep_rows, on_dask=scheduler is not None)
        for key in settings.keys() & {"include", "exclude"}:
            settings[key] = reading.feature_names(settings[key], data)
        if "ridge" in settings:
            settings["ridge"] = _ridge_by_feature(settings["ridge"], data)
        with working("preparing"):
            problem = PROBLEMS[kind](data, **settings | request.fixed_blend)
        return answer(problem, request)


def _ridge_by_feature(weights: dict[str, float], data: Any) -> float | dict[str, float]:
    from fairopt.cli.reading import feature_names

    usual = weights.get("", 0.0)
    own = {name: weights[key] for key in weights if key for name in feature_names([key], data)}
    return dict.fromkeys(data.feature_names, usual) | own if own else usual


COMMANDS = [demo, fit, regress, classify, pca, select]
