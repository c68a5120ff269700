"""The commands that take a saved model: predict and verify."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

from fairopt.cli import options, output
from fairopt.cli.options import examples
from fairopt.errors import InputError

if TYPE_CHECKING:
    from fairopt.verification import Verification

#: Predictions written under these names would not be what the name promises.
UNWRITTEN_SUFFIXES = (
    *(".xlsx", ".xls", ".ods", ".json", ".jsonl", ".ndjson", ".dta", ".feather", ".arrow"),
    *(".gz", ".zip", ".bz2", ".xz"),
)

old_prediction = option(
    "--prediction", metavar="COL", help="For a repaired model, the old model's output."
)


@click.command(
    epilog=examples(
        "fairopt regress problems/rents.csv --target rent --group district --save model.json",
        "fairopt predict model.json problems/rents.csv --keep district --out predictions.csv",
    )
)
@click.argument("model")
@click.argument("file")
@option("--out", metavar="OUT", help="A .csv, .tsv or .parquet file (default: standard output).")
@options.columns("--keep", "Copy these columns to the output.")
@option(
    "--missing",
    type=options.MISSING_CHOICES,
    default="error",
    help="With drop, a row that misses a value gets an empty result. "
    "A model that was fitted with impute always fills such values in.",
)
@option(
    "--unseen",
    type=click.Choice(["error", "average"]),
    default="error",
    help="With average, a new category gets the average effect of the training categories.",
)
@options.threshold
@old_prediction
@option("--explain", is_flag=True, help="For a model from fit or repair, add the score's terms.")
@options.dialect
def predict(
    model: str,
    file: str,
    out: str | None,
    keep: Sequence[str],
    missing: str,
    unseen: str,
    threshold: float | None,
    prediction: str | None,
    explain: bool,
    **dialect: Any,
) -> None:
    """Predict, project or select with a saved model.

    FILE is read as the training table was, unless an option says otherwise.
    """
    from fairopt.cli.progress import working
    from fairopt.data.atomic import replacing
    from fairopt.files.models import load
    from fairopt.files.predictions import predict_table, write_tables
    from fairopt.tables.cells import Dialect

    path = None if out is None or out == "-" or output.is_standard_output(out) else out
    output.check_outputs([model, file], path)
    suffix = Path(out or "").suffix.lower()
    if suffix in UNWRITTEN_SUFFIXES:
        raise InputError(f"--out writes .csv, .tsv or .parquet, not {suffix}.")
    tables = predict_table(
        load(model),
        file,
        Dialect(**dialect),
        keep,
        missing,
        unseen,
        threshold=threshold,
        prediction=prediction,
        explain=explain,
    )
    try:
        if path is None:  # the rows themselves show the progress
            write_tables(tables, sys.stdout.buffer, suffix)
            sys.stdout.buffer.flush()
        else:
            with replacing(path) as stream, working("predicting") as bar:
                write_tables(bar.predicting(tables), stream, suffix)
    except BrokenPipeError:  # a reader such as `head` has what it wanted
        output.discard(sys.stdout)


@click.command(
    short_help="Check a saved model's certificate on its training table.",
    epilog=examples(
        "fairopt regress problems/rents.csv --target rent --group district --save model.json",
        "fairopt verify model.json problems/rents.csv",
    ),
)
@click.argument("model")
@click.argument("file")
@option("--target", metavar="COL", help="The column that the model predicts.")
@options.groups(required=False)
@options.overlapping
@options.weight
@option("--missing", type=options.MISSING_CHOICES, help="What was done with missing values.")
@old_prediction
@options.dialect
@options.as_json
def verify(model: str, file: str, as_json: bool, **roles: Any) -> int:
    """Check a saved model's certificate on its training table, without fairopt's solvers.

    FILE may also be the problem file that was solved. The model records how its table was read.
    Name the columns only if it does not: it was fitted on arrays, or saved by version 0.1.0.

    The exit code is 4 if a claim is wrong. It is 0 otherwise, also where the verdict says that a
    part could not be checked.
    """
    from fairopt.cli.progress import working

    stated = {name: value for name, value in roles.items() if value is not None and value != ()}
    if not stated["overlapping"]:  # a flag cannot be told from its default
        del stated["overlapping"]
    with working("verifying"):
        result = _verify_file(model, file, **stated)
    if as_json:
        output.show_json(result.to_dict())
    else:
        output.show(str(result))
    return output.NOT_VERIFIED if result.holds is False else output.DONE


def _verify_file(model: str, file: str, **stated: Any) -> Verification:
    """Check a saved model on a table or a problem file. `stated` are options for reading."""
    from fairopt import verification
    from fairopt.files.models import load
    from fairopt.files.problems import load_problem_data

    solution = load(model)
    if Path(file).suffix.lower() != ".toml":
        return verification.verify_table(solution, file, **stated)
    if stated:
        raise InputError("A problem file says how its data are read, so give no such options.")
    return verification.verify(solution, load_problem_data(file))


COMMANDS = [predict, verify]
