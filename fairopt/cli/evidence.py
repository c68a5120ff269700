"""The commands that take anyone's predictions: audit and repair."""

from __future__ import annotations

from typing import Any

import click
from click import option

from fairopt.cli import options, output
from fairopt.cli.fit import additive_model
from fairopt.cli.options import examples

predicted_table = options.together(
    option("--target", required=True, metavar="COL", help="The column that was predicted."),
    option(
        "--prediction",
        required=True,
        metavar="COL",
        help="The model's predictions; for two classes, the positive one's probability or a label.",
    ),
    options.table,
)


@click.command(
    short_help="Judge any model's predictions, group by group.",
    epilog=examples(
        "fairopt audit problems/loans.csv --target repaid --group region --prediction score"
    ),
)
@predicted_table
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
    """Measure any model's predictions by group, and find the groups and slices it underserves."""
    from fairopt.analysis import audit as analysis
    from fairopt.cli.progress import working
    from fairopt.report.html import write_report

    output.check_model_and_report([file], report)
    data = _read(file, settings)
    with working("auditing"):
        folds = "auto" if cv is None else cv
        result = analysis.audit(data, data.source.predictions, cv=folds, seed=seed or 0, **settings)
    if report:
        write_report(result, report)
    if as_json:
        output.show_json(result.to_dict(), [report])
    else:
        output.show(str(result), [report])


@click.command(
    short_help="Correct any model's predictions for the worst group.",
    epilog=examples(
        "fairopt repair problems/loans.csv --target repaid --group region --prediction score "
        "--save model.json"
    ),
)
@predicted_table
@additive_model
@options.seed
@option(
    "--cv",
    type=click.IntRange(min=2),
    metavar="FOLDS",
    help="Folds that decide whether to keep the correction (default: 5).",
)
@options.as_json
@options.save
@options.report
def repair(file: str, as_json: bool, save: str | None, report: str | None, **settings: Any) -> None:
    """Fit a correction to any model, and show each group before and after, on new rows.

    Use rows that the old model was not trained on. Where the folds show no gain, the result
    predicts as the old model does. `fairopt predict` then needs the column of old predictions.
    """
    from fairopt.analysis.additive import repairing
    from fairopt.cli.progress import working
    from fairopt.files import models
    from fairopt.report.html import write_report
    from fairopt.report.repair import summarise_repair

    output.check_model_and_report([file], save, report)
    data = _read(file, settings)
    with working("repairing"):
        stated = {name: value for name, value in settings.items() if value is not None}
        model = repairing.repair(data, **stated)
        summary = summarise_repair(model, None, None)
    if save:
        models.save(model, save)
    if report:
        write_report(summary, report)
    if as_json:
        evidence = {"repaired": model.repaired, "held_out": summary.to_dict()}
        output.show_json(models.attributes(model) | evidence, [save, report])
    else:
        output.show(str(summary), [save, report])


def _read(file: str, settings: dict[str, Any]) -> Any:
    """Read the table into memory, and remove from the settings those that say how."""
    from fairopt.cli import reading
    from fairopt.encoding.roles import Roles
    from fairopt.model.losses import parse_loss
    from fairopt.model.objectives import check_objective

    check_objective(settings["objective"])  # before a long file is read
    roles = reading.take_fields(Roles, settings)
    is_logistic = settings["loss"] is not None and parse_loss(settings["loss"]).is_binary
    decides = settings.get("by_class") or settings["threshold"] is not None
    roles["classify"] = is_logistic or decides or None  # None: the column decides
    return reading.read_table(file, roles, keep_rows=True)


COMMANDS = [audit, repair]
