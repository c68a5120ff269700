"""The commands, and the exit codes."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import click
from click import option

from fairopt import __version__
from fairopt.cli import options
from fairopt.errors import FairoptWarning, InputError, SolverError

FAILED, BAD_INPUT, LIMIT, INTERRUPTED = 1, 2, 3, 130


def _run(action: str, *arguments: Any, **settings: Any) -> int:
    from fairopt.cli import actions

    return LIMIT if getattr(actions, action)(*arguments, **settings) == "limit" else 0


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="fairopt")
def commands() -> None:
    """Linear models that minimise the worst group's error, with a proof of how good they are.

    FILE is a CSV, TSV, gzip, Parquet, xlsx or xls file, a folder of them, or - for standard input.

    Exit codes: 0 done, 1 a solver failed, 2 bad input, 3 a limit was reached, 130 interrupted.
    """


@commands.command()
@options.solving
def demo(**settings: Any) -> int:
    """Compare ordinary and fair regression on real data."""
    return _run("demo", **settings)


@commands.command()
@option("--target", required=True, metavar="COL", help="The column to predict.")
@options.table
@option(
    "--loss",
    default="squared",
    metavar="NAME",
    help="squared (default), absolute, max, lp:P, huber:DELTA or quantile:Q.",
)
@option("--intercept/--no-intercept", default=True, help="Fit an intercept (default), or not.")
@option("--ridge", type=float, default=0.0, help="The weight of the squared coefficients.")
@option("--lasso", type=float, default=0.0, help="The weight of the absolute coefficients.")
@option("--cap", type=float, help="Minimise the overall loss, with no group above this.")
@options.solving
def regress(**settings: Any) -> int:
    """Fit the linear model whose worst group does best."""
    return _run("fit", "regression", **settings)


@commands.command()
@option("--rank", "k", type=int, required=True, metavar="K", help="The number of components.")
@options.table
@options.center
@options.solving
def pca(**settings: Any) -> int:
    """Find the components that rebuild the worst group best."""
    return _run("fit", "lowrank", **settings)


@commands.command()
@option("--count", "k", type=int, required=True, metavar="K", help="The number of columns.")
@options.table
@options.center
@options.columns_option("--include", "Choose these.")
@options.columns_option("--exclude", "Rebuild these, but never choose them.")
@options.solving
def select(**settings: Any) -> int:
    """Choose the columns that rebuild the worst group best."""
    return _run("fit", "columns", **settings)


@commands.command()
@click.argument("model")
@click.argument("file")
@option("--out", metavar="OUT", help="A .csv, .tsv or .parquet file (default: standard output).")
@options.columns_option("--keep", "Copy these columns to the output.")
@options.missing
@options.dialect
def predict(**settings: Any) -> int:
    """Predict, project or select with a saved model."""
    return _run("predict", **settings)


@commands.command()
@click.argument("path", metavar="PROBLEM.toml")
@options.solving
def solve(**settings: Any) -> int:
    """Solve a problem file. Options override its solver settings."""
    return _run("solve", **settings)


@commands.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True)
@option(
    "--time-limit", type=float, default=10.0, metavar="SECONDS", help="For each run (default: 10)."
)
@option("--tol", type=float, default=1e-6, help="The relative gap to prove (default: 1e-6).")
@option("--csv", "as_csv", is_flag=True, help="Print CSV in place of a table.")
@option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
@option("--plot", metavar="OUT.png", help="Draw the performance profile (.png, .svg or .pdf).")
def bench(**settings: Any) -> int:
    """Race every solver on problem files, or folders of them."""
    return _run("bench", **settings)


def _complain(kind: str, message: object) -> None:
    from fairopt.core.grid import printable

    print(f"{kind}: {printable(str(message))}", file=sys.stderr)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit code."""
    said: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:  # a streamed file is read more than once
            said.add(str(message))
            _complain("warning", message)

    with warnings.catch_warnings(action="always", category=FairoptWarning):
        warnings.showwarning = show
        try:
            return commands.main(arguments, "fairopt", standalone_mode=False) or 0
        except click.ClickException as error:
            error.show()
            return BAD_INPUT
        except (click.Abort, KeyboardInterrupt):
            _complain("error", "Interrupted.")
            return INTERRUPTED
        except InputError as error:
            _complain("error", error)
            return BAD_INPUT
        except (SolverError, MemoryError) as error:
            _complain("error", str(error) or "Out of memory.")
            return FAILED


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    code = run()
    try:
        sys.stdout.flush()
    except BrokenPipeError:  # the reader has what it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(code)
