"""Options that several commands share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import click
from click import option

Decorator = Callable[[Any], Any]


def _together(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def columns_option(name: str, text: str) -> Decorator:
    return option(name, multiple=True, metavar="COL", help=f"{text} Repeat it, or use commas.")


missing = option(
    "--missing",
    type=click.Choice(["error", "drop"]),
    default="error",
    help="What to do with a row that misses a value.",
)
dialect = _together(
    option("--sheet", metavar="NAME", help="The workbook's sheet, by name or number."),
    option("--encoding", metavar="NAME", help="The file's code page, if detection is wrong."),
    option("--delimiter", metavar="CHAR", help="The character between cells, or 'tab'."),
    option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    option("--header-row", type=int, metavar="N", help="The row of column names, from 1."),
    option("--skip-footer", type=int, metavar="N", help="Leave out the last N rows."),
)
table = _together(
    click.argument("file"),
    option(
        "--group",
        "groups",
        multiple=True,
        required=True,
        metavar="COL",
        help="A column of group labels; age:40,60 bins a number. Repeat it for combinations.",
    ),
    option("--overlapping", is_flag=True, help="Make each value of each column a group."),
    option(
        "--objective",
        default="mean",
        metavar="NAME",
        help="mean (default), total, regret, ratio or relative.",
    ),
    columns_option("--features", "Use only these features."),
    columns_option("--drop", "Leave these columns out."),
    columns_option("--categorical", "One-hot encode these even if they hold numbers."),
    option("--weight", metavar="COL", help="A column of row weights."),
    option("--standardize", is_flag=True, help="Give numeric features mean 0 and variance 1."),
    missing,
    dialect,
    option("--scheduler", metavar="ADDRESS", help="Read and solve on this Dask cluster."),
)
center = option(
    "--center",
    type=click.Choice(["pooled", "group", "none"]),
    default="pooled",
    help="Which mean to subtract (default: pooled).",
)
solving = _together(
    option("--solver", metavar="NAME", help="A solver by name (default: auto)."),
    option("--option", "options", multiple=True, metavar="KEY=VALUE", help="A solver's option."),
    option("--tol", type=float, help="The relative gap to prove (default: 1e-6)."),
    option("--time-limit", type=float, metavar="SECONDS", help="Stop the solver after this long."),
    option("--seed", type=int, help="For solvers and folds that draw at random (default: 0)."),
    option("--cv", type=int, metavar="FOLDS", help="Add cross-validated losses with intervals."),
    option("--json", "as_json", is_flag=True, help="Print JSON in place of tables."),
    option("--save", metavar="MODEL.json", help="Save the model and its certificate."),
    option("--report", metavar="OUT.html", help="Write a self-contained HTML report."),
)
