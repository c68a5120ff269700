"""The command that judges anyone's predictions."""

from __future__ import annotations

from typing import Any

import click
from click import option

from fairopt.cli import options, output
from fairopt.cli.options import examples


@click.command(
    short_help="Judge any model's predictions, group by group.",
    epilog=examples(
        "fairopt audit problems/loans.csv --target repaid --group region --prediction score"
    ),
)
@option("--target", required=True, metavar="COL", help="The column that was predicted.")
@option(
    "--prediction",
    required=True,
    metavar="COL",
    help="The model's predictions; for two classes, the positive one's probability or a label.",
)
@options.table
@option(
    "--loss",
    metavar="NAME",
    help=f"squared (default), logistic (default for a target of two words), {options.LOSS_NAMES}.",
)
@options.positive
@options.threshold
@options.by_class
@options.intercept
@option("--ridge", type=float, default=0.0, help="The linear model's ridge penalty.")
@option("--lasso", type=float, default=0.0, help="The linear model's lasso penalty.")
@options.seed
@options.cv
@options.as_json
@options.report
def audit(
    file: str, seed: int | None, cv: int | None, as_json: bool, report: str | None, **settings: Any
) -> None:
    """Measure any model's predictions by group, beside the best that a linear model can do."""
    from fairopt.analysis import audit as analysis
    from fairopt.cli import reading
    from fairopt.cli.progress import working
    from fairopt.encoding.roles import Roles
    from fairopt.model.losses import parse_loss
    from fairopt.report.html import write_report

    output.check_model_and_report([file], report)
    reading.check_objective(settings["objective"])
    roles = reading.take_fields(Roles, settings)
    is_logistic = settings["loss"] is not None and parse_loss(settings["loss"]).is_binary
    decides = settings["by_class"] or settings["threshold"] is not None
    roles["classify"] = is_logistic or decides or None  # None: the column decides
    data = reading.read_table(file, roles, keep_rows=True)
    with working("auditing"):
        folds = "auto" if cv is None else cv
        result = analysis.audit(data, data.source.predictions, cv=folds, seed=seed or 0, **settings)
    if report:
        write_report(result, report)
    if as_json:
        output.show_json(result.to_dict(), [report])
    else:
        output.show(str(result), [report])


COMMANDS = [audit]
