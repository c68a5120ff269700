"""The command that checks a saved model's certificate."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click import option

from fairopt.cli import options, output
from fairopt.cli.options import examples
from fairopt.errors import InputError

if TYPE_CHECKING:
    from fairopt.verification import Verification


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
@option("--prediction", metavar="COL", help="For a repaired model, the old model's output.")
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


COMMANDS = [verify]
