"""Options that several commands share, and the examples that end each command's help."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import click
from click import option

from fairopt.errors import InputError

Decorator = Callable[[Any], Any]

LOSS_NAMES = "absolute, max, poisson, gamma, tweedie:P, lp:P, huber:DELTA or quantile:Q"
#: Arguments that the commands themselves give to `solve` and `tune`.
NOT_SOLVER_OPTIONS = ("self", "problem", "cv", "progress")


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


def groups(required: bool) -> Decorator:
    """The option that names the group columns."""
    return option(
        "--group",
        "groups",
        multiple=True,
        required=required,
        metavar="COL",
        help="A column of group labels; age:40,60 bins a number. Repeat it for combinations.",
    )


def solver_option(pair: str) -> tuple[str, Any]:
    """The name and the value in `--option KEY=VALUE`.

    Examples
    --------
    >>> [solver_option(pair) for pair in ("eps=.01", "extra-rank=2", "weighted=False")]
    [('eps', 0.01), ('extra_rank', 2), ('weighted', False)]
    """
    from fairopt.arguments import key_and_value  # it loads NumPy, which --help does without

    name, value = key_and_value(pair)
    if "=" not in pair or name in NOT_SOLVER_OPTIONS:
        raise InputError(f"--option takes a solver's KEY=VALUE, such as backend=scs; got {pair!r}.")
    return name, value


def _parse_blend(context: Any, parameter: Any, text: str | None) -> float | str | None:
    if text is None or text == "auto":
        return text
    with suppress(ValueError):
        if 0 <= float(text) <= 1:
            return float(text)
    raise click.BadParameter(f"{text!r} is neither a number from 0 to 1 nor 'auto'.")


def _check_folds(context: Any, parameter: Any, folds: int | None) -> int | None:
    if folds is not None and (folds < 0 or folds == 1):
        raise click.BadParameter(f"it must be at least 2, or 0 for no check; got {folds}.")
    return folds


def _split_values(context: Any, parameter: Any, texts: tuple[str, ...]) -> list[str] | None:
    """A comma separates values, unless a space follows it as in "don't know, refused"."""
    for text in texts:
        if re.fullmatch(r"-?\d+,\d+", text):
            raise click.BadParameter(
                f"{text!r} could be one number or two. Use a decimal point, or repeat the option."
            )
    return [value for text in texts for value in re.split(r",(?! )", text)] or None


MISSING_CHOICES = click.Choice(["error", "drop", "impute"])

dialect = together(
    option("--sheet", metavar="NAME", help="The workbook's sheet, by name or number."),
    option("--encoding", metavar="NAME", help="The file's code page, if detection is wrong."),
    option("--delimiter", metavar="CHAR", help="The character between cells, 'tab' or 'space'."),
    option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    option("--skip-rows", type=int, metavar="N", help="Leave out the first N rows."),
    option(
        "--header-row",
        type=click.IntRange(min=0),
        metavar="N",
        help="The row of column names, from 1. With 0 there is none: the columns are 1, 2, ...",
    ),
    option("--skip-footer", type=int, metavar="N", help="Leave out the last N rows."),
    option(
        "--na-values",
        multiple=True,
        metavar="CELL",
        callback=_split_values,
        help="A word or a number that means a missing value. Repeat it, or use commas.",
    ),
)
overlapping = option(
    "--overlapping", is_flag=True, help="Make each value of each group column a group."
)
weight = option("--weight", metavar="COL", help="A column of row weights.")
table = together(
    click.argument("file"),
    groups(required=True),
    overlapping,
    option(
        "--objective",
        default="mean",
        metavar="NAME",
        help="mean (default), total, regret, ratio or relative; for pca and select, variance too.",
    ),
    columns("--features", "Use only these features."),
    columns("--drop", "Leave these columns out."),
    columns("--categorical", "One-hot encode these even if they hold numbers."),
    weight,
    option("--standardize", is_flag=True, help="Give numeric features mean 0 and variance 1."),
    option(
        "--missing",
        type=MISSING_CHOICES,
        default="error",
        help="Stop at a missing value (default), drop its row, or fill in a feature's median.",
    ),
    option(
        "--na-is-label",
        is_flag=True,
        help="Read NA in a text column as a label, even where it is missing among numbers.",
    ),
    dialect,
)
intercept = option(
    "--intercept/--no-intercept", default=True, help="Fit an intercept (default), or not."
)
positive = option(
    "--positive",
    metavar="CLASS",
    help="The class whose probability is meant (default: the later one in sorted order).",
)
threshold = option(
    "--threshold",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    metavar="P",
    help="Predict the positive class above this probability (default: the model's own, or 0.5).",
)
by_class = option("--by-class", is_flag=True, help="Make each pair of group and class a group.")
blend = option(
    "--blend",
    metavar="T|auto",
    callback=_parse_blend,
    help="Minimise T * worst + (1 - T) * overall loss (default: 1). "
    "auto chooses the caution by cross-validation.",
)
scheduler = option("--scheduler", metavar="ADDRESS", help="Read and solve on this Dask cluster.")
tol = option("--tol", type=float, help="The relative gap to prove (default: 1e-6).")
seed = option("--seed", type=int, help="For solvers and folds that draw at random (default: 0).")
cv = option(
    "--cv",
    type=int,
    metavar="FOLDS",
    callback=_check_folds,
    help="Folds for the check on new rows, or 0 for none (default: 5, unless that is slow).",
)
as_json = option("--json", "as_json", is_flag=True, help="Print JSON in place of tables.")
save = option("--save", metavar="MODEL.json", help="Save the model and its certificate.")
report = option("--report", metavar="OUT.html", help="Write a self-contained HTML report.")
solving = together(
    option("--solver", metavar="NAME", help="A solver by name (default: auto)."),
    option("--option", "options", multiple=True, metavar="KEY=VALUE", help="A solver's option."),
    tol,
    option("--time-limit", type=float, metavar="SECONDS", help="Stop the solver after this long."),
    seed,
    cv,
    as_json,
    save,
    report,
)
