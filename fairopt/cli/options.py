"""Options that several commands share, and the examples that end each command's help."""

from __future__ import annotations

import tomllib
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click
from click import option

from fairopt.errors import InputError

Decorator = Callable[[Any], Any]


def examples(*lines: str) -> str:
    """A command's epilog. Click leaves a paragraph that starts with \\b unwrapped."""
    return "\n  ".join(["\b\nExample:" if len(lines) == 1 else "\b\nExamples:", *lines])


def together(*decorators: Decorator) -> Decorator:
    """Several options as one decorator, in the order in which the help lists them."""

    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def columns(name: str, text: str) -> Decorator:
    """An option that takes any number of columns."""
    return option(name, multiple=True, metavar="COL", help=f"{text} Repeat it, or use commas.")


def solver_option(pair: str) -> tuple[str, Any]:
    """The name and the value in `--option KEY=VALUE`.

    Examples
    --------
    >>> [solver_option(pair) for pair in ("eps=.01", "extra-rank=2", "weighted=False")]
    [('eps', 0.01), ('extra_rank', 2), ('weighted', False)]
    """
    key, equals, text = pair.partition("=")
    if not equals or key in ("progress", "self"):
        raise InputError(f"--option takes a solver's KEY=VALUE, such as backend=scs; got {pair!r}.")
    name = key.strip().replace("-", "_")
    for read in (int, float, _toml_value):
        with suppress(ValueError):
            return name, read(text)
    return name, text.strip()


def _toml_value(text: str) -> Any:
    return tomllib.loads(f"value = {text.lower()}")["value"]


missing = option(
    "--missing",
    type=click.Choice(["error", "drop"]),
    default="error",
    help="What to do with a row that misses a value.",
)
dialect = together(
    option("--sheet", metavar="NAME", help="The workbook's sheet, by name or number."),
    option("--encoding", metavar="NAME", help="The file's code page, if detection is wrong."),
    option("--delimiter", metavar="CHAR", help="The character between cells, 'tab' or 'space'."),
    option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    option(
        "--header-row",
        type=click.IntRange(min=0),
        metavar="N",
        help="The row of column names, from 1. With 0 there is none: the columns are 1, 2, ...",
    ),
    option("--skip-footer", type=int, metavar="N", help="Leave out the last N rows."),
)
table = together(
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
    columns("--features", "Use only these features."),
    columns("--drop", "Leave these columns out."),
    columns("--categorical", "One-hot encode these even if they hold numbers."),
    option("--weight", metavar="COL", help="A column of row weights."),
    option("--standardize", is_flag=True, help="Give numeric features mean 0 and variance 1."),
    missing,
    dialect,
)
scheduler = option("--scheduler", metavar="ADDRESS", help="Read and solve on this Dask cluster.")
loss = option(
    "--loss",
    default="squared",
    metavar="NAME",
    help="squared (default), absolute, max, lp:P, huber:DELTA or quantile:Q.",
)
seed = option("--seed", type=int, help="For solvers and folds that draw at random (default: 0).")
cv = option("--cv", type=int, metavar="FOLDS", help="Add cross-validated losses with intervals.")
as_json = option("--json", "as_json", is_flag=True, help="Print JSON in place of tables.")
report = option("--report", metavar="OUT.html", help="Write a self-contained HTML report.")
solving = together(
    option("--solver", metavar="NAME", help="A solver by name (default: auto)."),
    option("--option", "options", multiple=True, metavar="KEY=VALUE", help="A solver's option."),
    option("--tol", type=float, help="The relative gap to prove (default: 1e-6)."),
    option("--time-limit", type=float, metavar="SECONDS", help="Stop the solver after this long."),
    seed,
    cv,
    as_json,
    option("--save", metavar="MODEL.json", help="Save the model and its certificate."),
    report,
)
